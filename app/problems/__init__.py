"""Problems to solve: read from a folder, drawn at random, or made from a recording."""
