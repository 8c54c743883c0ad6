"""Finding talkers with microphone arrays that share no clock and no sound."""
