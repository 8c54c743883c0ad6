"""A command in the test's own process, which spares the start of another."""

from typer.testing import CliRunner

from cbdsbl.__main__ import _application


def command(*arguments):
    words = list(map(str, arguments))
    done = CliRunner().invoke(_application(words[:1]), words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout
