"""Real databases on loopback, and a scripted one for the answers that they cannot be made to give."""

import contextlib
import getpass
import gzip
import itertools
import json
import os
import socket
import ssl
import subprocess
import threading
import time
import urllib.parse
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prerequisites import find_program

_opener_without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_FIRST_PORT, _PORTS_PER_WORKER, _MAX_WORKERS = 12_000, 2500, 8  # below those that the kernel hands out
_port_numbers = itertools.count(os.getpid())


def free_port():
    """Return a loopback port that is free at this moment.

    Each worker of a parallel run has a range of its own. Otherwise a daemon whose device is meant to be absent could
    reach the simulator of another test.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER", "").removeprefix("gw")
    while True:
        port = 0
        if worker:
            port = (
                _FIRST_PORT + int(worker) % _MAX_WORKERS * _PORTS_PER_WORKER + next(_port_numbers) % _PORTS_PER_WORKER
            )
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)) as listener:
            return listener.getsockname()[1]


def fetch(url, data=None, headers=None):
    """Return the text at this URL, or raise if the status is an error."""
    with _opener_without_proxy.open(urllib.request.Request(url, data, headers or {}), timeout=60) as answer:
        return answer.read().decode()


def wait_for(condition, what="the condition", timeout_s=60):
    """Wait until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.03)
    return result


def is_reachable(url):
    """Return whether a GET of this URL succeeds."""
    try:
        fetch(url)
    except OSError:
        return False
    return True


def make_private_ca(folder):
    """Write ca.pem, and server.pem and server.key for 127.0.0.1, and return a server's TLS context."""

    def openssl(name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        command = [find_program("openssl"), "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.pem", *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    openssl("ca", "-addext", "keyUsage=keyCertSign")
    openssl("server", "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "server.pem", folder / "server.key")
    return context


class ServerProcess:
    """A real server on a free loopback port, with its files in `folder`."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        folder.mkdir(parents=True, exist_ok=True)

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log)
        wait_for(lambda: is_reachable(self.url + self.ready_route), f"{self.url}; see {self.folder / 'log'}")
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(60)


class Influxd(ServerProcess):
    """An InfluxDB 1 server. With `has_logins`, `query` acts as its administrator."""

    ready_route = "/ping"

    def __init__(self, folder, has_logins=False):
        super().__init__(folder)
        self.login = {"u": "root", "p": "root"} if has_logins else {}

    def start(self):
        super().start()
        if self.login:
            self.query("CREATE USER root WITH PASSWORD 'root' WITH ALL PRIVILEGES")
        return self

    def command(self):
        (config := self.folder / "influxdb.conf").write_text(f"""
            reporting-enabled = false
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "{self.folder}/meta"
            [data]
            dir = "{self.folder}/data"
            wal-dir = "{self.folder}/wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "127.0.0.1:{self.port}"
            log-enabled = false
            auth-enabled = {str(bool(self.login)).lower()}
        """)
        return [find_program("influxd"), "run", "-config", config]

    def query(self, text, database=""):
        """Return every row of a query as a dict, with the tags of its series."""
        form = urllib.parse.urlencode({"q": text, "db": database, "epoch": "ms"}).encode()
        (result,) = json.loads(fetch(f"{self.url}/query?{urllib.parse.urlencode(self.login)}", form))["results"]
        assert "error" not in result, result
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in result.get("series", [])
            for row in series["values"]
        ]


class VictoriaMetrics(ServerProcess):
    """A VictoriaMetrics server."""

    ready_route = "/health"

    def command(self):
        listen = f"-httpListenAddr=127.0.0.1:{self.port}"
        return [find_program("victoria-metrics"), listen, f"-storageDataPath={self.folder}/data"]

    def export(self, metric):
        """Return every series of this metric."""
        fetch(f"{self.url}/internal/force_flush")
        return [json.loads(line) for line in fetch(f"{self.url}/api/v1/export?match[]={metric}").splitlines()]


class Mosquitto(ServerProcess):
    """An MQTT broker. With `is_secured`, it speaks TLS and knows only the user "box" with the password "s3cret"."""

    def __init__(self, folder, is_secured=False, acl=None):
        super().__init__(folder)
        self.url, self.login = f"{'mqtts' if is_secured else 'mqtt'}://127.0.0.1:{self.port}", []
        self.config = (
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\nallow_anonymous {str(not is_secured).lower()}\n"
        )
        if acl is not None:
            (folder / "acl").write_text(acl)
            self.config += f"acl_file {folder}/acl\n"
        if is_secured:
            make_private_ca(folder)
            subprocess.run(
                [find_program("mosquitto_passwd"), "-c", "-b", folder / "users", "box", "s3cret"], check=True
            )
            self.config += f"password_file {folder}/users\ncertfile {folder}/server.pem\nkeyfile {folder}/server.key\n"
            self.login = ["-u", "box", "-P", "s3cret", "--cafile", folder / "ca.pem"]

    def start(self):
        (config := self.folder / "mosquitto.conf").write_text(self.config)
        (log := self.folder / "log").write_text("")
        with log.open("ab") as file:
            self.process = subprocess.Popen([find_program("mosquitto"), "-c", config], stderr=file)
        wait_for(lambda: "running" in log.read_text(), f"mosquitto; see {log}")
        return self

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def retained(self):
        """Return the retained messages by topic."""
        command = [find_program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(self.port), *self.login]
        process = subprocess.run(
            [*command, "-t", "#", "--retained-only", "-W", "1", "-F", "%t\t%p"], capture_output=True, text=True
        )
        return dict(line.split("\t", 1) for line in process.stdout.splitlines())


class ScriptedServer:
    """An HTTP server whose answers a test decides: `script(lines)` returns the status, headers and body.

    Lines that got a 204 are in `accepted`. `on_query(route)` answers /query in the same way. By default there is no
    such route.
    """

    def __init__(self, script=lambda lines: (204, {}, ""), tls=None, on_query=lambda route: (404, {}, "")):
        self.script, self.requests, self.accepted = script, [], []
        self.on_query, self.queries = on_query, []
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                if "/query?" in self.path:
                    outer.queries.append(self.path)
                    return self.answer(*outer.on_query(self.path))
                body = self.rfile.read(int(self.headers["Content-Length"]))
                lines = (gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body).decode()
                outer.requests.append((self.path, self.headers, lines.splitlines()))
                status, headers, text = outer.script(lines.splitlines())
                outer.accepted += lines.splitlines() if status == 204 else []
                return self.answer(status, headers, text)

            def answer(self, status, headers, text):
                self.send_response(status)
                for name, value in (headers | {"Content-Length": str(len(text))}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(text if isinstance(text, bytes) else text.encode())

            def do_GET(self):
                self.headers["Content-Length"] = "0"
                self.do_POST()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # clients hang up on purpose
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def make_relay(influxd, database):
    """Return a scripted server that passes everything on to a real InfluxDB, so that a test can step in."""

    def write(lines):
        fetch(f"{influxd.url}/write?db={database}&precision=ms", "\n".join(lines).encode())
        return 204, {}, ""

    return ScriptedServer(
        write, on_query=lambda route: (200, {}, fetch(influxd.url + route, b"" if "DELETE" in route else None))
    )
