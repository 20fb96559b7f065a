"""The report's bulky parts as text. `unpack` in page.js is the inverse."""

import base64

from isal import isal_zlib

_LEVEL = 2  # zlib's own default is a tenth smaller, and ten times slower


def packed(content: bytes) -> str:
    return base64.b64encode(isal_zlib.compress(content, _LEVEL)).decode()
