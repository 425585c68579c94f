"""One S3 bucket in memory, on loopback, for tests that make too many requests for moto.

It has what a lake of small files needs: conditional puts, ranged gets, listings and deletes. Each request is atomic.
"""

import hashlib
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape


class Object:
    def __init__(self, content):
        self.content = content
        self.tag = f'"{hashlib.md5(content).hexdigest()}"'
        self.written = int(time.time())

    def listed(self, key):
        written = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(self.written))
        facts = f"<Size>{len(self.content)}</Size><ETag>{self.tag}</ETag><LastModified>{written}</LastModified>"
        return f"<Contents><Key>{escape(key)}</Key>{facts}</Contents>"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1

    def log_message(self, *_):
        pass

    def serve(self):
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            # The client was killed.
            self.close_connection = True
            return

        address = urlsplit(self.path)
        key = unquote(address.path).lstrip("/").partition("/")[2]
        with self.server.lock:
            status, content, headers = self.answer(self.server.objects, key, dict(parse_qsl(address.query)), body)

        self.send_response_only(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content if self.command != "HEAD" else b"")

    do_GET = do_HEAD = do_PUT = do_POST = serve

    def answer(self, objects, key, query, body):
        if self.command == "POST":
            keys = [element.text for element in ElementTree.fromstring(body).iterfind(".//{*}Key")]
            for deleted in keys:
                objects.pop(deleted, None)
            done = "".join(f"<Deleted><Key>{escape(deleted)}</Key></Deleted>" for deleted in keys)
            return 200, f"<DeleteResult>{done}</DeleteResult>".encode(), {}

        if self.command == "PUT":
            if self.headers.get("If-None-Match") == "*" and key in objects:
                return 412, b"", {}
            objects[key] = Object(body)
            return 200, b"", {"ETag": objects[key].tag}

        if not key:
            return 200, listing(objects, query).encode(), {}
        return self.read(objects[key]) if key in objects else (404, b"", {})

    def read(self, found):
        headers = {"ETag": found.tag, "Last-Modified": formatdate(found.written, usegmt=True)}
        if "Range" not in self.headers:
            return 200, found.content, headers

        size = len(found.content)
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        start = int(first) if first else max(size - int(last), 0)
        end = min(int(last) + 1, size) if first and last else size
        return 206, found.content[start:end], headers | {"Content-Range": f"bytes {start}-{end - 1}/{size}"}


def listing(objects, query):
    prefix, after = query.get("prefix", ""), query.get("start-after", "")
    files, folders = [], {}
    for key in sorted(key for key in objects if key.startswith(prefix) and key > after):
        folder, slash, _ = key.removeprefix(prefix).partition("/")
        if slash and "delimiter" in query:
            folders[folder] = f"<CommonPrefixes><Prefix>{escape(prefix + folder)}/</Prefix></CommonPrefixes>"
        else:
            files.append(objects[key].listed(key))
    return f"<ListBucketResult>{''.join([*files, *folders.values()])}</ListBucketResult>"


class QuickS3(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects = {}
        self.lock = threading.Lock()
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """A killed client resets its connections."""
