"""Guessing the code page of a text that is not UTF-8.

A log has only a few distinct words outside ASCII, which is too little for the usual detectors. So
each code page decodes those words, and the one wins whose reading is the least surprising, in bits.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence

_WESTERN = "éèàçêôâîûùìòëïäöüßñáíóúãõåæø’“”€£°–"
_RUSSIAN = "оеаинтсрвлкмдпу"
_COMMON_LETTERS = {
    "cp1252": _WESTERN,
    "cp1250": "áéíóúýčěřšžůąćęłńňśźżőűöüăşţ",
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
# Chinese and Korean are often valid in each other's pages, so characters common in logs cost less.
_FREQUENT = (
    "的一二三四五是否不有无無人男女大中小上下前后後新旧舊老年月日周週天次第批期组組群对對照实實验驗"
    "试試测測控制干预預处處理方案版本式型类類别別高低长長短多少信息讯訊电電话話邮郵件网網页頁手机機"
    "用户戶客会會员員东東西南北京海州省市区區县縣城乡鄉村山台国國地性分数數量金价價格优優惠券折扣"
    "红紅蓝藍绿綠色标標准準结結果成功买買点點击擊送推广廣告提醒学學生工作店品名称稱号號时時间間"
    "가간감강개거검게결경계고공과관광구국군권그금기나남내년다단대도동라로료리마메명모무문물미바반발방"
    "배버번법변보본부북분비사산상색서선설성세소송수시식신실아안약어없여역연예오용우울원월위유음의이인"
    "일입있자장재적전점정제조존종주중지진차처천체추치타통트품하학한할험현형화회후"
)
_JAPANESE = ("shift_jis", "cp932", "euc_jp")
_HANDICAP = dict.fromkeys([*_COMMON_LETTERS, *_COMMON_IDEOGRAPHS], 2) | {"cp1252": 0, "euc_jp": 12}
_HANDICAP |= dict.fromkeys(("mac_roman", "cp850", "koi8_r", "cp866", "iso8859_5"), 5)
_BITS = {
    "ascii": 4.5,
    "common letter": 5,
    "kana": 7,
    "letter": 8,
    "frequent": 8.5,
    "ideograph": 12.5,
    "syllable": 13,
    "symbol": 14,
    "rare": 20,
}
_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][0-9@-{}~\x80-\xff]*")
_WORDS_JUDGED = 300


def guess_code_page(content: bytes, expected: Sequence[str]) -> tuple[str, str]:
    """The likeliest code page that decodes ``content``, and a word as it reads there."""
    first = re.search(rb"[\x80-\xff]", content)
    start = max(first.start() - 20, 0) if first else 0
    matches = _WORD.findall(content, start, start + 2**20)
    words = list(dict.fromkeys(word[:200] for word in matches))[:_WORDS_JUDGED]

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
    bits = sum(_BITS[_kind(character, page)] for character in word) + 2 * (word != word.lower())
    return bits + sum(_pair_surprise(*pair) for pair in itertools.pairwise(word))


def _script(character: str) -> str:
    return unicodedata.name(character, "?").split()[0].split("-")[0]


def _kind(character: str, page: str) -> str:
    if character.isascii():
        return "ascii"
    if page in _COMMON_LETTERS:
        if character in _COMMON_LETTERS[page] or character.lower() in _COMMON_LETTERS[page]:
            return "common letter"
        return "letter" if character.isalpha() else "symbol"
    script = _script(character)
    if script in ("HIRAGANA", "KATAKANA") and page in _JAPANESE:
        return "kana"
    if script == "HALFWIDTH" and page in _JAPANESE:
        return "letter"
    if script == "HANGUL" and page == "cp949":
        return "frequent" if character in _FREQUENT else "syllable"
    lowest, highest = _COMMON_IDEOGRAPHS[page]
    code = character.encode(page, "replace")
    is_extension = page.startswith("gb") and code[-1] < 0xA1
    if len(code) == 2 and lowest <= code <= highest and not is_extension:
        return "frequent" if character in _FREQUENT else "ideograph"
    return "symbol" if script in ("FULLWIDTH", "IDEOGRAPHIC") else "rare"


def _pair_surprise(first: str, second: str) -> float:
    """Words seldom change their script or turn to capitals, and accents seldom come in runs."""
    if (first + second).isascii() or not (first + second).isalpha():
        return 0
    is_latin = [_script(character) == "LATIN" for character in (first, second)]
    if is_latin[0] != is_latin[1]:
        is_wide = any(unicodedata.east_asian_width(letter) == "W" for letter in (first, second))
        return 2 if is_wide and (first + second).isupper() else 8  # As in "A组", group A.
    accents = all(is_latin) and not first.isascii() and not second.isascii()
    return 4 * accents + 8 * (first.islower() and second.isupper())
