"""Which names exported C can take."""

import re
import sys

from neuraldensity.base.errors import InputError
from neuraldensity.export.c_build import accepts

TAKEN = (
    "auto break case char const continue default do double else enum extern float for goto if inline int long main "
    "register restrict return short signed sizeof static struct switch typedef union unsigned void volatile while "
    "cell give greater lesser silu take loop state control desired acted io math "
    "abs ceil cos exp floor log pow round sin sqrt tan"
)
"""By C, its library and the generated code."""
TAKEN_AS_FUNCTION = (
    "alignas alignof and and_eq asm bitand bitor bool catch char8_t char16_t char32_t class co_await co_return "
    "co_yield compl concept const_cast consteval constexpr constinit decltype delete dynamic_cast explicit export "
    "false friend mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public "
    "reinterpret_cast requires static_assert static_cast std template this thread_local throw true try typeid "
    "typename typeof typeof_unqual using virtual wchar_t xor xor_eq gamma j0 j1 jn y0 y1 yn "
    "PART HELPER TERM DENSE among_corners"
)
"""By C++, which may include the header, and by later C, its usual extensions and the generated code."""
HEADERS = (
    "assert complex ctype errno features fenv float inttypes limits locale math setjmp signal stdarg stdbool stddef "
    "stdint stdio stdlib string strings time wchar"
)


def require_identifier(name: str) -> None:
    if (
        not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
        or name in TAKEN.split()
        or re.fullmatch(r"(part|table)\d+", name)
    ):
        raise InputError(f"name={name} cannot name a C function. Give letters, digits and _, as in name=cruise.")


def require_free(name: str, header: bytes, is_function: bool) -> None:
    """The `header` must hide none of the C library's, and stand beside all of them. A controller without memory has
    a function of the bare name."""
    libraries = [*HEADERS.split(), *["unistd"] * (sys.platform != "win32")]
    usual = "#define _GNU_SOURCE\n" + "".join(f"#include <{one}.h>\n" for one in libraries if one != "features")
    if (
        name.lower() in libraries
        or (is_function and name in TAKEN_AS_FUNCTION.split())
        or (not accepts(usual.encode() + header) and accepts(usual.encode()))
    ):
        raise InputError(f"name={name} is taken by C, C++ or their libraries. Choose another, such as name=my_{name}.")
