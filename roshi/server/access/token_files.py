"""Reading tokens and secrets, from their files and from flags.

A broken line grants nothing, and the other lines still count. No message quotes a line, since any word of
it may be a token in the wrong place.
"""

import os
import re
from codecs import BOM_UTF8
from hashlib import sha256
from pathlib import Path

from roshi import feed_tokens
from roshi.errors import ConfigError
from roshi.server.access.grants import RIGHTS, Grant, Right

MAX_FILE_BYTES = 4 * 2**20
#: A feed token is tried against each secret, so there may be only a few.
MAX_SECRETS = 8
MAX_NAME_CHARS = 64
_TOKEN = re.compile(rb"[!-~]+")
_NAME = re.compile(rb"[!-~]{1,%d}" % MAX_NAME_CHARS)
_FORM = "expected `RIGHTS TOKEN [name=NAME] [prefix=P ...]`"

#: What is left where a shell or a template did not fill a value in.
_PLACEHOLDER = re.compile(
    rb"""["']?(
        \$[A-Za-z_]\w* | %\w+% | <[\w .-]+>                     # $NAME, %NAME%, <name>
        | .*( \$\{[\w:.-]+\} | \$\([\w -]+\) | \{\{[\w .|-]+\}\} ).*   # ${NAME}, $(NAME), {{name}}
    )["']?""",
    re.VERBOSE,
)
#: What takes a token's place where its variable was empty: the next word, or a language's word for nothing.
_STRAY_WORD = re.compile(
    rb"""(name|prefix)=.* | --[a-z]+(-[a-z]+)*(=.*)? | \#[a-z]* | "" | ''
    | (?i: read | insert | delete | clear | write | token | none | null | nil | undefined | true | false )""",
    re.VERBOSE,
)

#: Grants by the digest of their token.
Grants = dict[bytes, Grant]


def digest_of(token: bytes) -> bytes:
    return sha256(token).digest()


def grants_of_flags(read: str | None, write: str | None) -> Grants:
    """Parse --read-tokens and --write-tokens, which have commas between their tokens."""
    grants: Grants = {}
    for word, text in (("read", read), ("write", write)):
        if text is None:
            continue
        for token in text.split(","):
            try:
                digest = _checked_digest(os.fsencode(token.strip()))
            except ConfigError as error:
                raise ConfigError(f"--{word}-tokens: {error}") from None
            grants[digest] = Grant(digest, RIGHTS[word])
    return grants


def read_grants(file: Path, of_flags: Grants) -> tuple[Grants, list[str]]:
    """Return the grants of the flags and of the file together, and what is wrong with each broken line.

    A token that is given twice has the rights of both lines. If their prefixes differ, nobody can tell
    which was meant, so neither line counts.
    """
    grants = dict(of_flags)
    problems = []
    disputed = set()
    for number, line in _lines(file, "token").items():
        try:
            grant = _parse(line)
        except ConfigError as error:
            problems.append(f"line {number} of {file}: {error}")
            continue
        earlier = grants.get(grant.digest, grant)
        if earlier.prefixes == grant.prefixes:
            rights, name = grant.rights | earlier.rights, earlier.name or grant.name
            grants[grant.digest] = grant._replace(rights=rights, name=name)
        else:
            problems.append(f"line {number} of {file}: its token was given before, with other prefixes")
            disputed.add(grant.digest)
    return of_flags | {digest: grant for digest, grant in grants.items() if digest not in disputed}, problems


def read_secrets(file: Path) -> tuple[list[bytes], list[str]]:
    """Return the file's secrets, and what is wrong with each broken line."""
    secrets: list[bytes] = []
    problems = []
    for number, line in _lines(file, "secret").items():
        try:
            if len(secrets) == MAX_SECRETS:
                raise ConfigError(f"the file has more secrets than the limit of {MAX_SECRETS}")
            if _PLACEHOLDER.fullmatch(line.strip()):
                raise ConfigError("the secret looks like a variable that was not expanded")
            secrets.append(feed_tokens.to_secret(line))
        except ConfigError as error:
            problems.append(f"line {number} of {file}: {error}")
    return secrets, problems


def _parse(line: bytes) -> Grant:
    words = line.split()
    if len(words) < 2:
        raise ConfigError(_FORM)
    rights = Right.NONE
    for right in words[0].decode("latin-1").split(","):
        if right not in RIGHTS:
            raise ConfigError(f"{_FORM}, where RIGHTS are among {','.join(RIGHTS)}")
        rights |= RIGHTS[right]
    digest = _checked_digest(words[1])
    names, prefixes = [], set()
    for number, word in enumerate(words[2:], 3):
        option, _, value = word.partition(b"=")
        if option == b"name" and value:
            names.append(value)
        elif option == b"prefix" and value:
            prefixes.add(value)
        else:
            raise ConfigError(f"word {number} must be name=NAME or prefix=P, with a value")
    if len(names) > 1 or not all(map(_NAME.fullmatch, names)):
        raise ConfigError(f"a token has one name, of up to {MAX_NAME_CHARS} printable ASCII characters")
    if prefixes:
        rights &= ~Right.OPERATE
    return Grant(digest, rights, names[0].decode() if names else "", tuple(sorted(prefixes)))


def _checked_digest(token: bytes) -> bytes:
    if not _TOKEN.fullmatch(token):
        raise ConfigError("a token must be one or more printable ASCII characters, without spaces")
    if _PLACEHOLDER.fullmatch(token):
        raise ConfigError("the token looks like a variable that was not expanded")
    if _STRAY_WORD.fullmatch(token):
        raise ConfigError("the token is missing, as if its variable was empty: another word is in its place")
    return digest_of(token)


def _lines(file: Path, noun: str) -> dict[int, bytes]:
    """Return the lines that are neither empty nor a comment, by their numbers."""
    try:
        with file.open("rb") as opened:
            text = opened.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the {noun} file {file}: {error.strerror}") from None
    if len(text) > MAX_FILE_BYTES:
        raise ConfigError(f"the {noun} file {file} is longer than the limit of {MAX_FILE_BYTES} bytes")
    numbered = enumerate(text.removeprefix(BOM_UTF8).splitlines(), 1)
    lines = {number: line for number, line in numbered if line.strip() and not line.lstrip().startswith(b"#")}
    if not lines:
        raise ConfigError(f"the {noun} file {file} holds no {noun}")
    return lines
