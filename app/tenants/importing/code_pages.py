"""Works out the code page of a text file that is not Unicode, and whether that is only a guess.

A few names are too little for a detector to be sure of anything. So chardet ranks the code pages, and a file is read
without asking only if its words are plainly Western, or plainly Arabic and chardet agrees. It is not asked to confirm
Western words, because it tells scripts apart well, but often takes French names for Polish or Czech ones.
"""

import codecs
import re

import chardet

WESTERN, ARABIC, MAC_ROMAN = "windows-1252", "windows-1256", "mac-roman"

# The code pages in which spreadsheets save CSV. chardet knows many more, which would only add wrong guesses.
_LATIN = (WESTERN, MAC_ROMAN, "windows-1250", "windows-1254", "windows-1257", "cp850")
_OTHERS = (ARABIC, "windows-1251", "windows-1253", "windows-1255", "cp874", "cp932", "cp949", "gb18030", "big5hkscs")

_WORD = re.compile(rb"[A-Za-z\x80-\x90\x95\x98-\x9f\xa1-\xff]+")  # not quotes, dashes or the no-break space
_ARABIC_WORD = re.compile("[\u0600-\u06ff\u200c-\u200f]+")
# The accented letters of French, German, Spanish, Portuguese, Italian and the Scandinavian languages.
_ALPHABETS = ("àâçèéêëîïôùûüÿ", "äöüßé", "áéíñóúü", "àáâãçéêíóôõú", "àèéìòù", "åæøäöé")
# Mac Roman has its letters where Windows-1252 has punctuation and rare letters, and the other way round.
_LIKE_MAC_ROMAN = re.compile(
    rb"""[A-Za-z][\x80-\x91\x93-\x9f][a-z]       # inside a word
    | [a-z][\x80-\x84\x86-\x91\x98\x9a-\x9f]     # at its end
    | [\x80-\x83\x86\x87\xae\xaf][a-z]           # at its start
    | [a-z]{2}\x92(?![st]\b)[a-z] | [A-Z]\x92[a-z]{2}\b  # an accented i, where an apostrophe is unlikely
    | [a-z][\xbe\xbf\xcf\xd5] | [A-Z]\xd5[A-Z][a-z]  # Danish letters, the French ligature, and the apostrophe
    """,
    re.VERBOSE,
)


def ranked(data: bytes, sample: bytes) -> tuple[list[str], bool]:
    """Returns the code pages that can read the file, the likeliest first, and whether the first is a guess.

    `sample` holds cells of the file that are not ASCII.
    """
    words = [word for word in _WORD.findall(sample) if not word.isascii()]
    confidence = _confidences(data, sample)
    by_confidence = sorted(confidence, key=lambda name: -confidence[name])
    if not any(len(word) > 2 and min(word) > 0x7F for word in words):  # another script would come in whole words
        by_confidence.sort(key=lambda name: name not in _LATIN)
    if by_confidence[0] in _LATIN and _LIKE_MAC_ROMAN.search(sample):
        return [MAC_ROMAN, *by_confidence], True
    plain = _plain_reading(words)
    if plain not in confidence or (plain == ARABIC and by_confidence[0] != ARABIC):
        return by_confidence, True
    return [plain, *by_confidence], False


def _confidences(data: bytes, sample: bytes) -> dict[str, float]:
    """Gives chardet's confidence in each code page that can read the whole file. Mac Roman can read any."""
    names = [name for name in (*_LATIN, *_OTHERS) if _can_read(data, name)]
    detected = chardet.detect_all(sample, ignore_threshold=True, include_encodings=names, no_match_encoding=MAC_ROMAN)
    by_codec = {codecs.lookup(each["encoding"]).name: each["confidence"] for each in detected if each["encoding"]}
    return {name: by_codec.get(codecs.lookup(name).name, 0) for name in names}


def _can_read(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _plain_reading(words: list[bytes]) -> str:
    """Returns the code page if the words are plainly Arabic or plainly Western, and otherwise an empty string.

    Arabic letters come in whole words, and accented ones stand among plain ones.
    """
    arabic = {word for word in words if _ARABIC_WORD.fullmatch(word.decode(ARABIC))}
    others = set(words) - arabic
    if any(len(word) > 2 for word in arabic):
        return ARABIC if all(_is_western(word.decode(ARABIC)) for word in others) else ""
    is_western = all(_is_western(word.decode(WESTERN, "replace")) for word in words)
    return WESTERN if is_western and (others or not arabic) else ""


def _is_western(word: str) -> bool:
    """True if one Western language could have this word. A misread one has symbols, stray capitals or an odd mix."""
    letters = word.strip("®™©°ºª«»¡¿£€¥§·…")
    accented = {letter for letter in letters.lower() if not letter.isascii()}
    has_stray_capital = any(each.isupper() and not each.isascii() for each in letters[1:]) and not letters.isupper()
    is_in_one_alphabet = any(accented <= set(alphabet) for alphabet in _ALPHABETS)
    is_only_accents = len(letters) > 2 and not any(letter.isascii() for letter in letters)
    return is_in_one_alphabet and not (has_stray_capital or is_only_accents or re.search("õ(?!e)", letters.lower()))
