"""Guessing the code page of a text that is not UTF-8.

A log has only a few distinct words outside ASCII, which is too little for the usual detectors. So
each code page decodes those words, and the one wins whose reading is the least surprising, in bits.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence

_WESTERN = "éèàçêôâîûùëïäöüßñáíóúãõåæøœ’€£°–"
_RUSSIAN = "оеаинтсрвлкмдпу"
_COMMON_LETTERS = {
    "cp1252": _WESTERN,
    "cp1250": "áéíóúýčěřšžůąćęłńśźżőűöüăşţ",
    "cp1254": "çğıöşüİ",
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
    "cp1251": _RUSSIAN + "і",
    "koi8_r": _RUSSIAN,
    "cp866": _RUSSIAN,
    "iso8859_5": _RUSSIAN,
    "cp1253": "αοιετσςνηυρπκμλάέίό",
    "cp1255": "יוהלמארבתשנ",
    "cp1256": "اليمونرتبةعد",
    "cp874": "านรอกเงมยลวดทส่้ัีิุ",
}
# The national standards put the few thousand characters of daily use in one run of codes.
_COMMON_IDEOGRAPHS = {
    "gbk": (b"\xb0\xa1", b"\xd7\xf9"),
    "gb18030": (b"\xb0\xa1", b"\xd7\xf9"),
    "big5": (b"\xa4\x40", b"\xc6\x7e"),
    "cp950": (b"\xa4\x40", b"\xc6\x7e"),
    "shift_jis": (b"\x88\x9f", b"\x98\x72"),
    "cp932": (b"\x88\x9f", b"\x98\x72"),
    "euc_jp": (b"\xb0\xa1", b"\xcf\xd3"),
    "cp949": (b"", b""),
}
_JAPANESE = ("shift_jis", "cp932", "euc_jp")
_HANDICAP = dict.fromkeys([*_COMMON_LETTERS, *_COMMON_IDEOGRAPHS], 2) | {"cp1252": 0, "euc_jp": 5}
_HANDICAP |= dict.fromkeys(("mac_roman", "cp850", "koi8_r", "cp866", "iso8859_5"), 5)
_ASCII, _COMMON, _UNCOMMON, _KANA, _SYLLABLE, _IDEOGRAPH, _ODD = 4.5, 5, 8, 7, 10, 12, 20
_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][0-9@-{}~\x80-\xff]*")
_WORDS_JUDGED = 300


def guess_code_page(content: bytes, expected: Sequence[str]) -> tuple[str, str]:
    """The likeliest code page that decodes ``content``, and a word as it reads there."""
    first = re.search(rb"[\x80-\xff]", content)
    start = max(first.start() - 20, 0) if first else 0
    found = _WORD.findall(content, start, start + 2**20)
    words = list(dict.fromkeys(word[:200] for word in found))[:_WORDS_JUDGED]

    def doubt(page: str) -> tuple[int, float]:
        texts = [word.decode(page, "replace") for word in words]
        top = content[:100_000].decode(page, "replace").casefold()
        absent = sum(name.casefold() not in top for name in expected if not name.isascii())
        return absent, _HANDICAP[page] + sum(_surprise(text, page) for text in texts)

    # Some of the pages give a character to every byte, so one always decodes.
    page = next(page for page in sorted(_HANDICAP, key=doubt) if _decodes(content, page))
    return page, words[0].decode(page, "replace")[:30]


def _decodes(content: bytes, page: str) -> bool:
    try:
        content.decode(page)
    except UnicodeDecodeError:
        return False
    return True


def _surprise(word: str, page: str) -> float:
    bits = sum(_character_surprise(character, page) for character in word)
    return bits + sum(_pair_surprise(*pair) for pair in itertools.pairwise(word))


def _script(character: str) -> str:
    return unicodedata.name(character, "?").split()[0].split("-")[0]


def _character_surprise(character: str, page: str) -> float:
    if character.isascii():
        return _ASCII
    if page in _COMMON_LETTERS:
        if character in _COMMON_LETTERS[page] or character.lower() in _COMMON_LETTERS[page]:
            return _COMMON + character.isupper()
        return _UNCOMMON + character.isupper() if character.isalpha() else _ODD - 6
    script = _script(character)
    if script in ("HIRAGANA", "KATAKANA") and page in _JAPANESE:
        return _KANA
    if script == "HANGUL" and page == "cp949":
        return _SYLLABLE if _is_plain_syllable(character) else _ODD - 5
    lowest, highest = _COMMON_IDEOGRAPHS[page]
    code = character.encode(page, "replace")
    is_extension = page.startswith("gb") and code[-1] < 0xA1
    is_common = len(code) == 2 and lowest <= code <= highest and not is_extension
    return _IDEOGRAPH if is_common or script in ("FULLWIDTH", "IDEOGRAPHIC") else _ODD


def _is_plain_syllable(syllable: str) -> bool:
    """Most Korean syllables have no doubled consonant, and one of the usual vowels and endings."""
    usual = "ᄀᄂᄃᄅᄆᄇᄉᄋᄌᄎᄏᄐᄑᄒ" + "ᅡᅢᅥᅦᅧᅩᅪᅭᅮᅯᅲᅳᅵ" + "ᆨᆫᆯᆷᆸᆼ"
    return all(part in usual for part in unicodedata.normalize("NFD", syllable))


def _pair_surprise(first: str, second: str) -> float:
    """Words seldom change their script or turn to capitals, and accents seldom come in runs."""
    if (first + second).isascii() or not (first + second).isalpha():
        return 0
    is_latin = [_script(character) == "LATIN" for character in (first, second)]
    if is_latin[0] != is_latin[1]:
        is_tag = any(letter.isascii() and letter.isupper() for letter in (first, second))
        return 2 if is_tag and not (first + second).istitle() else 8
    accents = all(is_latin) and not first.isascii() and not second.isascii()
    return 4 * accents + 8 * (first.islower() and second.isupper())
