"""Defaults of keywords that a function can tell from the same value given by its caller."""


class DefaultWord(str):
    """A word that is a keyword's default. Test for it with `is`."""


class DefaultNumber(int):
    """The same for a number."""
