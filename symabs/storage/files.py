"""`save`, `load` and `verify`."""

import os
from importlib import import_module
from typing import Any

from symabs.errors import CertificationError, InputError, SymabsError, VerificationError
from symabs.storage.document import read_document, write_document

# Each kind of file has a module here with `dump(object)` and `read(document, effort)`.
KINDS = {
    "LinearCertificate": "linear",
    "NetworkCertificate": "network",
    "PairCertificate": "pair",
    "ComposedCertificate": "composition",
}

# Another release of SymPy or NumPy can subdivide differently. More effort makes up for that.
_EFFORTS = (1.0, 10.0)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    write_document(path, *dump(result))


def dump(result: Any) -> tuple[str, dict[str, Any]]:
    """The kind of an object, and its saved form."""
    if type(result).__name__ not in KINDS:
        raise InputError(f"A {type(result).__name__} can't be saved or verified.")
    kind = KINDS[type(result).__name__]
    return kind, import_module(f"symabs.storage.{kind}").dump(result)


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save` wrote. A certificate is proved again on the way, as by `verify`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load needs the path of a file, not {type(path).__name__}.")
    return read(read_document(path), str(path))


def verify(source: Any) -> Any:
    """Prove a saved certificate again from the model in it, with no solver and no trust in any stored number.

    `source` is a path or a certificate. Returns the certificate; raises VerificationError, with the
    name of the condition, if a claim does not follow.
    """
    if isinstance(source, str | os.PathLike):
        return load(source)
    kind, content = dump(source)
    return read({"kind": kind, **content}, "The certificate")


def read(document: dict[str, Any], name: str) -> Any:
    kind = document.get("kind")
    if not isinstance(kind, str) or kind not in KINDS.values():
        raise InputError(f"{name} holds a {kind!r:.40}, which this symabs does not know. A newer one may.")
    for effort in _EFFORTS:
        try:
            return import_module(f"symabs.storage.{kind}").read(document, effort)
        except CertificationError as error:
            failure = error
        except VerificationError:
            raise
        except KeyError as error:
            raise InputError(f"{name} is malformed: {error} is missing.") from None
        except (
            SymabsError,
            TypeError,
            ValueError,
            AttributeError,
            IndexError,
            ArithmeticError,
            RecursionError,
        ) as error:
            raise InputError(f"{name} is malformed: {str(error).rstrip('.')[:300]}.") from None
    raise VerificationError(
        f"{name} does not verify (condition: {failure.condition}): {failure.detail}", failure.condition
    )
