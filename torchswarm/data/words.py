"""What header words and month names mean, in the languages that data vendors export in."""

# ruff: noqa: RUF001
import re
import unicodedata
from functools import lru_cache

# Commas part the spellings of one meaning. They are matched through `fold`.
_HEADERS = {
    "date": """date, dates, datetime, timestamp, time period, period, day, month, year, index,
        caldt, mthcaldt, dlycaldt,
        observation date, trade date, trading date, price date, as of date, nav date, time, datum,
        fecha, data, dato, päivämäärä, pvm, tarih, tanggal, tarikh, ngày, дата, ημερομηνία, תאריך,
        تاريخ, التاريخ, วันที่, วันเดือนปี, तारीख, 日期, 交易日期, 日付, 日付け, 날짜, 일자""",
    "ticker": """ticker, tickers, symbol, symbols, tic, ric, isin, code, ts code, permno, asset,
        lpermno, security, instrument, stock, id, name, company, symbole, símbolo, código, тикер,
        代码, 股票代码, コード, 종목코드""",
    "adjusted": "adjusted, tot return index gross dvds, tot return index net dvds",
    "close": """close, closing, close price, closing price, close/last, px close, closing value,
        schluss, schlusskurs, clôture, cours de clôture, fermeture, cierre, fechamento, fecho,
        chiusura, slot, slotkoers, zamknięcie, stängning, stängningskurs, slutkurs, lukkekurs,
        sluttkurs, päätös, päätöskurssi, kapanış, закрытие, κλείσιμο, إغلاق, 收盘, 收盘价, 收市,
        收盤, 收盤價, 終値, 종가""",
    "last": """last, last price, px last, price, prices, nav, zuletzt, kurs, letzter, preis,
        dernier, cours, prix, último, precio, preço, prezzo, laatste, koers, prijs, ostatnio, cena,
        senaste, viimeisin, şimdi, fiyat, terakhir, harga, lần cuối, цена, τελευταία, τιμή, שער,
        שער אחרון, اخر سعر, ล่าสุด, 价格, 현재가""",
    "value": "value, obs value, level, index level, rate, yield, wert, valeur, valor",
    "open": """open, open price, opening price, px open, eröffn, eröffnung, erster, ouv, ouverture,
        apertura, abertura, opening, otwarcie, öppen, açılış, откр, 开盘, 开盘价, 開市, 始値,
        시가""",
    "high": """high, high price, px high, hoch, plus haut, máximo, máxima, massimo, hoog, najwyższy,
        högst, yüksek, макс, 高, 最高, 最高价, 高値, 고가""",
    "low": """low, low price, px low, tief, plus bas, mínimo, mínima, minimo, laag, najniższy,
        lägst, düşük, мин, 低, 最低, 最低价, 安値, 저가""",
    "other": """volume, vol, total volume, px volume, shares traded, turnover, trades, change, var,
        variation, return, returns, dividends, stock splits, capital gains, bid, ask, vwap, ltp,
        prev close, previous close, average price, openint, market cap, volumen, wolumen, объём,
        adj open, adj high, adj low, adj volume,
        交易量, 成交量, 涨跌幅, 出来高, 거래량""",
}
# An adjusted close has too many spellings to list, but each holds one stem of either kind.
_ADJUSTED = re.compile("adj|ajust|aggiust|bereinig|berichtig|aangepast|justera|調整|调整|复权|수정")
_CLOSE = re.compile("clos|pri[cs]|clot|cours|cierr|fech|chius|schlu|kurs|slot|終値|收[盘盤市]|종가")
# What the headings of other files than those of prices say, by the words that they hold.
_HEADINGS = {
    "value": "values?|wert|valeur|valor|score|signal|alpha|mean",
    "forecast": r"forecasts?|expected|exp|predict\w*|pred|mu|views?|prognose|prevision",
    "weight": "weights?|allocation|gewicht|gewichtung|poids|peso",
    "cap": "cap|mcap|mktcap|marketcap|capitali[sz]ation",
    "floor": "min|minimum|floor|lower",
    "ceiling": "max|maximum|cap|ceiling|upper",
    "cost": "costs?|spread|commission",
    "borrow": r"borrow\w*|fee",
    "fee": "fees?|commission",
    "lot": "lots?",
    "quantity": "quantity|qty|shares|units|position|nominal|stück|stuck|anzahl|quantit[eéa]",
    "budget": "budgets?",
    "loading": "loadings?|exposures?|beta",
    "sector": "(gics )?sectors?|sektor|secteur|settore|branche|cluster",
    "group": "industry|group|class|category|label",
    "member": r"member\w*|in index|action|change|event",
    "added": "added|joined|founded|listed|ipo|purchased?|bought",
    "start": r"start\w*|from|begin\w*|added|since|joined|entry|mbrstartdt|von|debut",
    "end": r"end(ing|s|date)?|to|thru|through|until|removed|left|exit|mbrenddt|bis|fin",
}
CLOSES = ("adjusted", "close", "last", "value")  # the most wanted first
FIELDS = (*CLOSES, "open", "high", "low", "other")

_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jänner feber mrz april mai juni juli august september oktober november desember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januari februari mrt april maj juni juli augusti september oktober november december",
    "januari februari maret april mei juni juli agustus september oktober november desember",
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad "
    "grudzień",
    "stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada "
    "grudnia",
    "tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesäkuuta heinäkuuta elokuuta "
    "syyskuuta lokakuuta marraskuuta joulukuuta",
    "ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık",
    "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
    "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
)  # fmt: skip


def fold(text: str) -> str:
    """Text without case, accents or width forms."""
    plain = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    return unicodedata.normalize("NFC", "".join(c for c in plain if not unicodedata.combining(c)))


def meaning(label: object) -> str | None:
    """What a header means: "date", "ticker", one of `FIELDS`, or None if it is just a name."""
    return _meaning(str(label)[:100])


def names(label: str, *kinds: str, whole: bool = False) -> bool:
    """Whether a heading has a word for one of `kinds`, or with `whole` is nothing else.

    A kind that is not in `_HEADINGS` stands for its own spelling.
    """
    words = " ".join(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label[:100]))))
    pattern = "|".join(_HEADINGS.get(kind, re.escape(fold(kind))) for kind in kinds)
    return bool((re.fullmatch if whole else re.search)(rf"\b({pattern})\b", words))


def month_number(word: str) -> int | None:
    """The month that a folded name, or three or more of its first letters, stands for."""
    return _MONTH_NUMBERS.get(word)


@lru_cache(maxsize=4096)
def _meaning(label: str) -> str | None:
    key = _key(label)
    if key in _MEANINGS:
        return _MEANINGS[key]
    if key.startswith("closeclose"):  # Yahoo's web table, copied with its tooltips
        return "close"
    return "adjusted" if _ADJUSTED.search(key) and _CLOSE.search(key) else None


def _key(label: str) -> str:
    # Units and numbering go: "Close (USD)", "4. close", "Close.1". Digits in a ticker stay.
    return re.sub(r"\(.*\)|\[.*\]|^\d\. |\.\d+$|[\W_]", "", fold(label))


def _month_numbers() -> dict[str, int]:
    """Earlier languages win, so that "mar" is March and not the Finnish November."""
    numbers: dict[str, int] = {}
    for names in (fold(language).split() for language in _MONTHS):
        for number, name in enumerate(names, 1):
            for start in (name[:length] for length in range(3, len(name) + 1)):
                if sum(other.startswith(start) for other in names) == 1:
                    numbers.setdefault(start, number)
    return numbers


_MEANINGS = {_key(word): kind for kind, words in _HEADERS.items() for word in words.split(",")}
_MONTH_NUMBERS = _month_numbers()
