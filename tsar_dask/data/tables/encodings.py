"""Bytes as UTF-8, whatever they were written in."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

from tsar_dask.data.evidence import Interpretation, named, nearly_best, settle
from tsar_dask.data.notes import Notes
from tsar_dask.data.options import ReadOptions, option
from tsar_dask.errors import TsarError

BLOCK_BYTES = 1 << 24
UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
CODE_PAGES = (*(f"cp{number}" for number in range(1250, 1258)), "cp932", "cp949", "gb18030")
WESTERN_ODDS = 1.5  # of Windows-1252 against any other code page, before the text is seen
CLOSE_SECOND = 0.75
# m³, µg and °C, which are of no language. In another code page, or within a word, these bytes are letters.
UNIT_SIGNS = rb"(?<![\x80-\xff])((?<=m)[\xb2\xb3](?![a-z])|[\xb0\xb5])(?![\x80-\xff])"
CELL_WITH_ACCENTS = rb"(?<![^\r\n,;\t|])[^\r\n,;\t|\x80-\xff]{0,80}[\x80-\xff][^\r\n,;\t]{0,80}[\x80-\xff]*"


def as_utf8(file: BinaryIO, options: ReadOptions, where: str, notes: Notes) -> Iterator[bytes]:
    encoding, decoder = options.encoding, None
    try:
        while block := file.read(BLOCK_BYTES):
            # Plain ASCII says nothing of the encoding, so the choice waits for the first block that does.
            if decoder is None and (encoding or not block.isascii() or b"\0" in block[:100]):
                encoding = encoding or _encoding_of(block, options, where, notes)
                decoder = codecs.getincrementaldecoder(encoding)()
            yield decoder.decode(block).removeprefix("\ufeff").encode() if decoder else block
        if decoder:
            decoder.decode(b"", final=True)
    except (UnicodeError, LookupError) as error:
        raise TsarError(
            f"{where} cannot be read as {encoding}: {error}. Correct the file, or name its encoding with "
            f"{option('encoding', 'cp1252')}."
        ) from None


def not_a_table(where: str) -> TsarError:
    return TsarError(f"{where} is not a table. Give CSV, TSV, Parquet, Excel, NetCDF or a Zarr store.")


def _encoding_of(block: bytes, options: ReadOptions, where: str, notes: Notes) -> str:
    from chardet import detect_all

    sample = _words(block)
    if b"\0" not in sample and re.sub(UNIT_SIGNS, b"", sample).isascii():
        return notes.habits.get("encoding") or options.habit("encoding") or "cp1252"
    # A file in UTF-8 with a few stray bytes is damaged, and in no code page.
    if 2 * sample.decode(errors="replace").count("\ufffd") < len(re.findall(rb"[\x80-\xff]", sample)) / 2:
        sample = sample.decode(errors="ignore").encode()
    words = sample if b"\0" in sample else re.sub(UNIT_SIGNS, b"", sample)
    found = detect_all(words, ignore_threshold=True, include_encodings=UNICODE + CODE_PAGES, compat_names=False)
    odds = {each["encoding"]: each["confidence"] for each in found if each["encoding"]}
    if not odds:
        raise not_a_table(where)
    odds["cp1252"] = WESTERN_ODDS * odds.get("cp1252", 0)
    texts = {name: sample.decode(name, "replace") for name in odds if odds[name]}
    chosen = settle(
        f"The text of {where}",
        (Interpretation(name, text, _shown(text), option("encoding", name)) for name, text in texts.items()),
        named(_canonical(notes.habits.get("encoding") or options.habit("encoding"))),
        nearly_best(lambda each: odds[each.name], CLOSE_SECOND),
        alike=str.__eq__,
    )
    if chosen.name in UNICODE:
        notes.tell(f"Encoding: {chosen.name}")
    else:
        notes.tell(f"Encoding: {chosen.name}, as in {chosen.meaning}")
        notes.habits["encoding"] = chosen.name
    return chosen.name


def _words(block: bytes) -> bytes:
    """Leave out a table's numbers, which would drown the few letters that tell code pages apart."""
    if b"\0" in block[:100]:  # two or four bytes to a character
        return block[:4096]
    lines = (line for line in block.splitlines() if not line.isascii())
    cells = re.findall(CELL_WITH_ACCENTS, b"\n".join(islice(lines, 20_000)))
    return b"\n".join(dict.fromkeys(cells)) + b"\n"


def _shown(text: str) -> str:
    return repr(", ".join(text.splitlines()[:3])[:60])


def _canonical(encoding: str | None) -> str | None:
    name = encoding and codecs.lookup(encoding).name
    return {"iso8859-1": "cp1252", "gbk": "gb18030", "shift_jis": "cp932"}.get(name or "", name)
