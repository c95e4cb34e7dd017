"""An overworked server: a relay to a real one, which does all that it is asked but loses some answers."""

import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


@contextmanager
def overworked(uri, *, bears):
    """Yields its address. With more than `bears` calls under way all time out, as does the first new run."""
    lock, under_way, late, created = threading.Lock(), set(), set(), []

    class Relay(BaseHTTPRequestHandler):
        def relay(self):
            with lock:
                under_way.add(self)
                if len(under_way) > bears:
                    late.update(under_way)
                if self.path.endswith("runs/create") and not created:
                    created.append(self)
                    late.add(self)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            kind = {"Content-Type": self.headers.get("Content-Type", "application/octet-stream")}
            with closing(HTTPConnection(urlsplit(uri).netloc)) as server:
                server.request(self.command, self.path, body, kind)
                response = server.getresponse()
                status, answer = response.status, response.read()
            with lock:
                under_way.remove(self)
            if self in late:
                status, answer = 504, b""
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_POST = do_PUT = relay

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{relay.server_port}"
        finally:
            relay.shutdown()
