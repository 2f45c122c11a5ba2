"""What can be wrong with a store."""


class StoreError(Exception):
    """Its text is one line for the operator."""


class DamageError(StoreError):
    """The file does not hold what was written to it."""


def plainly(error: BaseException) -> str:
    """The cause alone, without Python's `[Errno 28]`."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
