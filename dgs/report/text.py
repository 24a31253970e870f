"""Numbers and users' text, as pictures and the page show them."""


def significant(value: float, digits: int = 3) -> str:
    """Significant digits, without an exponent where a reader would not expect one."""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def truncated(value: object, length: int = 60) -> str:
    return str(value) if len(str(value)) <= length else f"{str(value)[: length - 1]}…"


def printable(text: str) -> str:
    """Control characters as their escape sequences: XML has no way to hold them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() or char in "\n\xa0" else ascii(char)[1:-1] for char in text)
