"""The parts of a URL that can hold credentials: what stands before its `@`, and its query."""

import re
from urllib.parse import parse_qsl, unquote, urlsplit

URL_IN_TEXT = re.compile(r"[A-Za-z][\w+.-]*://[^\s\"<>]*[^\s\"<>'.,:;)]")
LOGIN = re.compile(r"(?<=://)[^/]*@|(?<=://)[^/:@]*:(?!\d*(?:[/?#]|$))[^@]*@")  # a password may hold a slash
AZURE = ("abfs", "abfss", "az")  # whose URLs name a container before the @
LEAST_SECRET = 6  # characters of a query's value; shorter ones would blot out ordinary words


def split_query(url: str) -> tuple[str, str]:
    """Cut before the `?` of a query. Away from the web, one that no `key=` follows belongs to a glob."""
    start = login.end() if (login := LOGIN.search(url)) and "?" not in url[: login.start()] else 0
    is_web = re.search(r"(?i)(^|::)https?://", url)
    found = re.compile(r"\?" if is_web else r"\?(?=[\w.%-]+=)").search(url, start) if "://" in url else None
    return (url[: found.start()], url[found.start() :]) if found else (url, "")


def public(url: str) -> str:
    """Leave out the credentials, in each link of a chain such as simplecache::https://…."""
    links = split_query(url)[0].split("::") if "://" in url else [url]
    return "::".join(link if _names_container(link) else LOGIN.sub("", link, count=1) for link in links)


def without_credentials(text: str, url: str = "") -> str:
    """Mask any URL in a text, and the credentials of this one wherever else they are quoted."""
    place, query = split_query(url)
    logins = [] if _names_container(place) else [login.removesuffix("@") for login in LOGIN.findall(place)]
    values = [part.partition("=")[2] for part in query.split("&")] + [value for _, value in parse_qsl(query[1:])]
    secrets = [*logins, *(login.partition(":")[2] for login in logins), *values]
    text = URL_IN_TEXT.sub(lambda found: public(found[0]), text.replace(url, public(url)) if url else text)
    for secret in sorted({*secrets, *map(unquote, secrets)}, key=len, reverse=True):
        text = text.replace(secret, "***") if len(secret) >= LEAST_SECRET and secret not in public(url) else text
    return text


def _names_container(url: str) -> bool:
    return url.partition("://")[0] in AZURE and ":" not in urlsplit(url.partition("[")[0]).netloc.rpartition("@")[0]
