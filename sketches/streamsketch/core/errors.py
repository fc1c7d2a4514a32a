class SketchError(ValueError):
    """Bad parameters, keys or weights. The sketch is left as it was."""


class MismatchError(SketchError):
    """Two sketches cannot be combined; `field` is what differs."""

    def __init__(self, field: str, ours: object, theirs: object) -> None:
        super().__init__(field, ours, theirs)
        self.field, self.ours, self.theirs = field, ours, theirs

    def __str__(self) -> str:
        if self.ours == self.theirs:  # a family that never merges
            return f"cannot combine sketches of the {self.field} {self.ours!r}"
        return f"cannot combine sketches whose {self.field} differs: {self.ours!r} and {self.theirs!r}"


class FormatError(SketchError):
    """The bytes are not a sketch that this version can load."""


class NewerFormatError(FormatError):
    """The bytes are undamaged, but hold a family, or a version of a family, that only a later release can load."""


class CapacityError(SketchError):
    """An exact structure has no room for an update."""
