"""Progress lines. They go to the `dgs` logger, which the command line shows on stderr."""

import logging

logger = logging.getLogger("dgs")


def progress(message: str) -> None:
    logger.info(message)
