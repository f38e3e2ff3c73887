"""Checks a request against its type in `shapes`, and words the first fault that pydantic finds."""

from binascii import a2b_base64
from functools import cached_property
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, WithJsonSchema
from pydantic_core import ErrorDetails
from typing_extensions import TypeAliasType

from roshi.errors import InputError
from roshi.server.api import shapes
from roshi.server.api.bodies import JsonError
from roshi.server.settings import Limits
from roshi.support.text import printable, quoted

#: An unknown field is refused: ignoring `befor` would hand out the first page for ever.
_STRICT = ConfigDict(strict=True, extra="forbid", cache_strings=False)
#: Faults whose words need no more than the name of the field.
_FAULTS = {
    "missing": "is missing",
    "bytes_type": "must be a string",
    "string_type": "must be a string",
    "dict_type": "must be a JSON object with the names of parts",
    "bool_type": "must be true or false",
    "string_unicode": "is not valid Unicode",
}


def _from_base64(value: Any) -> bytes:
    try:
        return a2b_base64(value, strict_mode=True)
    except (ValueError, TypeError):
        if isinstance(value, str) and (joined := value.replace("\r", "").replace("\n", "")) != value:
            return _from_base64(joined)  # many encoders wrap their lines
        raise InputError("must be a string in padded, standard base64") from None


def bind(shape: Any, limits: Limits, *, base64: bool = False) -> Any:
    """The shape with real types in the place of its type variables."""

    def string(max_bytes: int) -> Any:
        utf8 = Annotated[bytes, Field(strict=False, max_length=max_bytes)]
        decoded = Annotated[utf8, BeforeValidator(_from_base64)] if base64 else utf8
        return Annotated[decoded, WithJsonSchema({"type": "string"})]

    key = string(limits.max_key_bytes)
    types = {
        "Key": key,
        "Member": string(limits.max_member_bytes),
        "Keys": array(key, limits.max_keys),
        "Members": array(string(limits.max_member_bytes), limits.max_keys),
    }
    if shape is shapes.Key:
        return key
    return shape[tuple(types[variable.__name__] for variable in shape.__parameters__)]


def adapter(shape: Any) -> TypeAdapter[Any]:
    """A strict one. pydantic takes settings only for a type that cannot have its own, such as an alias."""
    alias: Any = TypeAliasType("Shape", shape)
    return TypeAdapter(alias, config=_STRICT)


def array(item: Any, most: int | None = None) -> Any:
    return Annotated[list[item], Field(strict=True, fail_fast=True, max_length=most)]


class Validator:
    """For a body of one shape. With a `noun`, the body is an array of them, and that is their name."""

    def __init__(self, shape: Any, limits: Limits, *, base64: bool, noun: str | None = None) -> None:
        self._shape, self._limits, self._base64, self._noun = shape, limits, base64, noun
        self.fields: list[str] = list(getattr(shape, "__annotations__", ()))

    @cached_property
    def _validator(self) -> Any:
        """Build pydantic's validator at its first use, since each takes memory and most servers use few."""
        bound = bind(self._shape, self._limits, base64=self._base64)
        return adapter(array(bound) if self._noun else bound).validator

    def json(self, body: bytes, first: int = 0) -> Any:
        """`first` is the index that the first element has in the whole request."""
        try:
            return self._validator.validate_json(body)
        except ValidationError as error:
            raise self._explain(error, first) from None

    def python(self, value: Any, first: int = 0) -> Any:
        try:
            return self._validator.validate_python(value)
        except ValidationError as error:
            raise self._explain(error, first) from None

    def _explain(self, error: ValidationError, first: int) -> InputError:
        fault = min(error.errors(include_url=False, include_input=False), key=self._rank)
        if fault["type"] == "json_invalid":
            return JsonError(printable(fault["ctx"]["error"]))
        match fault["loc"]:
            case () if self._noun:
                return InputError(f"the body must be a JSON array of {self._noun}s")
            case ():
                return InputError(f"the body must be a JSON object with {', '.join(self.fields)}")
            case (int(index),) if self.fields:
                fields = f"{', '.join(self.fields[:-1])} and {self.fields[-1]}"
                return InputError(f"{self._noun} {first + index}: must be an object with {fields}")
            case (int(index),) | ("keys", int(index)):
                return InputError(f"key {first + index}: {self._words(fault, 'key')}")
            case ("group_by", *_) if fault["type"] not in ("missing", "extra_forbidden"):
                return InputError("group_by must be the name of a part, or a JSON array of one or more")
            case ("where" | "hide" as field, str(part), *_):
                noun = "member" if field == "where" else "key"
                return InputError(f"{field} {quoted(part)}: {self._words(fault, noun)}")
            case (str(field), int(index)):
                return InputError(f"{field} {index}: {self._words(fault, 'key')}")
            case (int(index), field, *_):
                return InputError(f"{self._noun} {first + index}: {self._words(fault, str(field))}")
            case location:
                return InputError(self._words(fault, str(location[0])))

    def _rank(self, fault: ErrorDetails) -> int:
        """A misspelt field explains the most. A `Score` fails twice, and its second branch says why."""
        if fault["type"] == "missing" and self._noun:
            return 0
        if fault["type"] == "extra_forbidden":
            return 1
        return 3 if fault["loc"][-1:] == ("constrained-float",) else 2

    def _words(self, fault: ErrorDetails, field: str) -> str:
        kind, context = fault["type"], fault.get("ctx", {})
        if kind == "extra_forbidden":
            return f"unknown field {quoted(field)}: expected {', '.join(self.fields)}"
        if kind == "too_long":
            return str(self._limits.exceeded("max_keys", f"{context['actual_length'] or 'the'} keys"))
        if kind == "list_type" and field in ("member", "key"):
            return "must be a string, or a JSON array of strings"
        if kind == "literal_error":
            return f"{field} must be {context['expected']}"
        if kind == "list_type":
            return f"{field} must be a JSON array of keys"
        if kind == "bytes_too_long":
            limit = "max_member_bytes" if field == "member" else "max_key_bytes"
            return f"{field} is longer than {self._limits.describe(limit)}"
        if kind == "value_error":  # ours, which may begin with the usual name of such a field
            return f"{field} {str(context['error']).removeprefix('score ').removeprefix('this ')}"
        if context.get("ge"):
            return f"{field} must be {context['ge']} or more"
        if kind in ("int_type", "greater_than_equal"):
            return f"{field} must be an integer, 0 or more"
        return f"{field} {_FAULTS.get(kind) or 'is not valid: ' + fault['msg']}"
