"""What is optional gives way to the compiled, dense solve when it fails."""

import logging


def fall_back(subject: str, error: Exception) -> None:
    """The answer will be the same, so only someone who asks for the log is told."""
    logging.getLogger("jmfrtr").info("%s failed, and is left out.", subject, exc_info=error)
