"""A proxy in front of the real InfluxDB 1.6 that answers as later releases do, where they differ from it.

Each behaviour was read in the repository influxdata/influxdb, and has its tag and file beside it. The wording of errors
is shortened. The query engine stays that of 1.6, so what 3 computes differently is beyond this proxy.
"""

import base64
import gzip
import json
import re
import threading
import time
import urllib.error
from collections import defaultdict
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

from servers import fetch

# The headers of /ping. v1.8.10 services/httpd/handler.go; v2.7.12 http/handler.go; v3.* influxdb3_server/src/http.rs.
VERSIONS = {"1.8": ("1.8.10", "OSS"), "2.7": ("v2.7.12", "OSS"), "3.6": ("3.6.0", "Core"), "3.10": ("3.10.0", "Core")}
# v3.10.0 influxdb3_write/src/write_buffer/mod.rs: a query reads no more files of a table, each of ten minutes.
FILE_LIMIT, FILE_MS = 432, 600_000
_LINE = re.compile(r"((?:\\.|[^ ])+) (.+) (-?\d+)")
_FIELD = re.compile(r'(\w+)=("(?:\\.|[^"])*"|[^,]+)')
_IDENTIFIER = r'"((?:\\.|[^"])*)"'
_STRING_OR_REGEX = re.compile(r"'(?:\\.|[^'])*'|(?<=~ )/(?:\\.|[^/])*/")
_UNIT_MS = {"m": 60_000, "h": 3_600_000, "d": 86_400_000}


class Refusal(Exception):
    """An answer that ends a request: its status and its body."""


class InfluxProxy:
    """Answers as one of `VERSIONS`. `token` is the only one that it takes; for 1.8, that is user:password.

    On 2 and 3, the bucket "a/b" is a bucket of its own, which the real server holds as the database "a__b".
    """

    def __init__(self, influxd, version, token=None, keeps_first_duplicate=False):
        self._influxd, self.version, self.token = influxd, version, token
        self.major = int(version[0])
        # docs-v2, v3-line-protocol.md: which of two lines with the same series and time is kept is not defined.
        self.keeps_first_duplicate = keeps_first_duplicate
        self.mappings = {}  # on 2, from a database's name to another bucket
        self.statements = []
        self._lock = threading.Lock()
        self._files, self._field_types, self._written = defaultdict(set), {}, set()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _handler_for(self))
        self._server.handle_error = lambda *_: None  # clients hang up on purpose
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def create_bucket(self, bucket):
        database, _, policy = bucket.partition("/")
        self._influxd.query(f'CREATE DATABASE "{database if self.major == 1 else _database_of(bucket)}"')
        if policy and self.major == 1:
            self._influxd.query(f'CREATE RETENTION POLICY "{policy}" ON "{database}" DURATION INF REPLICATION 1')

    def answer(self, method, route, query, headers, body):
        """Return the status and the body of the response."""
        if route == "/ping" and self.major < 3:
            return 204, ""
        self._authenticate(route, headers.get("Authorization", ""))
        if route == "/ping":
            return 200, json.dumps({"version": VERSIONS[self.version][0]})
        if route == "/query":
            return self._query(method, query, headers.get("Content-Type", ""), body)
        if route == "/api/v2/write":  # v1.8.10 services/httpd/handler.go has it too, and splits the bucket at "/"
            if self.major == 2 and not query.get("org"):  # v2.7.12 http/write_handler.go
                raise Refusal(400, '{"code":"invalid","message":"Please provide either orgID or org"}')
            return self._write(query["bucket"], query["precision"], body)
        if route == "/write":
            return self._write("/".join(filter(None, (query["db"], query.get("rp")))), query["precision"], body)
        raise Refusal(404, "not found")

    def _authenticate(self, route, header):
        if self.token is None:
            return
        scheme, *words = header.split(" ")
        given = words[0] if len(words) == 1 else None
        if scheme == "Basic" and given:
            login = base64.b64decode(given).decode()
            # v1.8.10 services/httpd/handler.go, parseCredentials. On 2 and 3 the password is the token:
            # v2.7.12 v1/authorization/authorizer.go; v3.6.0 influxdb3_server/src/http.rs, token_part_as_bytes.
            given = login if self.major == 1 else login.partition(":")[2]
            if self.major == 2 and route.startswith("/api/v2"):  # v2.7.12 http/tokens.go
                given = None
        if given != self.token or scheme not in ("Basic", "Token"):
            raise Refusal(401, '{"error":"unauthorized"}')

    def _write(self, bucket, precision, body):
        database, _, policy = bucket.partition("/")
        target = {"db": database, "rp": policy} if self.major == 1 else {"db": _database_of(bucket)}
        if self.major == 3:  # it creates a database at the first write
            self.create_bucket(bucket)
            body = self._admit_lines(bucket, body.decode().splitlines()).encode()
        status, text = self._pass_on(f"/write?{urlencode(target | {'precision': precision})}", body)
        if self.major == 2 and "partial write" in text:  # v2.7.12 http/write_handler.go
            return 422, json.dumps({"code": "unprocessable entity", "message": json.loads(text)["error"]})
        return 204 if status == 200 else status, text

    def _admit_lines(self, bucket, lines):
        """Return the lines that InfluxDB 3 stores. One bad line rejects all: v3.10.0 influxdb3_types/src/http.rs."""
        with self._lock:
            types, admitted = dict(self._field_types), []
            for line in lines:
                series, fields, time_ms = _LINE.fullmatch(line).groups()
                table = bucket, series.partition(",")[0]
                for name, value in _FIELD.findall(fields):
                    kind = "string" if value[0] == '"' else {"i": "integer", "e": "boolean"}.get(value[-1], "float")
                    if types.setdefault((*table, name), kind) != kind:
                        raise Refusal(400, json.dumps({"error": f"invalid column type for column '{name}'"}))
                if not (self.keeps_first_duplicate and (bucket, series, time_ms) in self._written):
                    admitted.append((table, series, time_ms, line))
            self._field_types = types
            for table, series, time_ms, _ in admitted:
                self._files[table].add(int(time_ms) // FILE_MS)
                self._written.add((bucket, series, time_ms))
        return "\n".join(line for *_, line in admitted)

    def _query(self, method, query, content_type, body):
        is_form = content_type.startswith("application/x-www-form-urlencoded")
        if self.version == "3.10" and method == "POST" and content_type.startswith("text/plain"):
            raise Refusal(400, "invalid mime type")  # v3.10.0 core/iox_v1_query_api/src/handler.rs
        query = query | dict(parse_qsl(body.decode())) if is_form else query
        self.statements.append(statement := query["q"].strip())
        if self.major == 1:
            return self._pass_on(f"/query?{urlencode(query)}", b"" if method == "POST" else None)
        named = re.search(rf"{_IDENTIFIER}\.{_IDENTIFIER}\.", statement)
        query = query | {"q": statement.replace(named[0], "") if named else statement}
        if statement == "SHOW RETENTION POLICIES":
            return 200, self._retention_policies(query["db"])
        return self._query_2(query, named) if self.major == 2 else self._query_3(query, named)

    def _query_2(self, query, named):
        database, policy = named.groups() if named else (query["db"], query.get("rp"))
        # v2.7.12 v1/coordinator/statement_executor.go: these use the database's default mapping, whatever rp says.
        is_delete = query["q"].startswith("DELETE")
        if is_delete or query["q"].startswith("SHOW TAG"):
            policy = None
        bucket = self.mappings.get(database, database) if policy in (None, "autogen") else f"{database}/{policy}"
        status, text = self._run(query, bucket)
        if is_delete and status == 200 and "error" not in text:
            # executeDeleteSeriesStatement sends no result, and v2.7.12 influxql/query/response.go omits an empty list.
            return 200, "" if query.get("chunked") else "{}\n"
        return status, text

    def _query_3(self, query, named):
        # v3.10.0 core/iox_query_influxql_rewrite/src/lib.rs, resolve_dbrp: rp counts only beside a named database.
        bucket = query.get("db")
        if named:
            stated = named[1] if named[2] in ("autogen", "default") else "/".join(named.groups())
            if self.version == "3.6" and bucket not in (None, stated):  # v3.6.0 influxdb3_server/src/http.rs
                self._fail("provided a database in both the parameters and query string that do not match")
            bucket = stated
        if self.version == "3.6":  # v3.6.0 influxdb3_server/src/http/v1.rs passes none on
            query.pop("params", None)
            if unbound := re.search(r"\$\w+", _STRING_OR_REGEX.sub("", query["q"])):
                self._fail(f"Error during planning: Bind parameter '{unbound[0]}' was referenced but not found")
        if query["q"].startswith("DELETE"):  # v3.10.0 core/iox_query_influxql/src/plan/planner.rs
            self._fail("This feature is not implemented: DELETE")
        self._limit_files(bucket, query)
        status, text = self._run(query | {"q": _STRING_OR_REGEX.sub(_drop_escapes, query["q"])}, bucket)
        has_rows_or_error = '"series"' in text or '"error"' in text
        if self.version == "3.10" and query.get("chunked") and not has_rows_or_error:
            return 200, ""  # v3.10.0 core/iox_v1_query_api/src/response/chunked.rs
        return status, text

    def _limit_files(self, bucket, query):
        statement = query["q"]
        for name, value in json.loads(query.get("params", "{}")).items():
            statement = re.sub(rf"\${name}\b", lambda _, value=value: f"'{value}'", statement)
        first_ms, last_ms = -(2**62), 2**62
        for sign, text, count, unit in re.findall(
            r"time ([<>])=? (?:'([^']+)'|now\(\)(?: ([-+] \d+)([mhd]))?)", statement
        ):
            offset_ms = int(count.replace(" ", "")) * _UNIT_MS[unit] if count else 0
            at_ms = 1000 * (datetime.fromisoformat(text).timestamp() if text else time.time()) + offset_ms
            first_ms, last_ms = (max(first_ms, at_ms), last_ms) if sign == ">" else (first_ms, min(last_ms, at_ms))
        sources = re.search(r'FROM ((?:"?\w+"?(?:, )?)+)', statement)
        for table in re.findall(r"\w+", sources[1]) if sources else ():
            with self._lock:
                count = sum(first_ms // FILE_MS <= file <= last_ms // FILE_MS for file in self._files[bucket, table])
            if count > FILE_LIMIT:
                self._fail(f"Query would scan {count} Parquet files, exceeding the file limit")

    def _fail(self, message):
        """3.6 answers an error of planning with status 500, and 3.10 with a result that holds it."""
        if self.version == "3.6":
            raise Refusal(500, message)
        raise Refusal(200, json.dumps({"results": [{"statement_id": 0, "error": message}]}))

    def _retention_policies(self, database):
        """v2.7.12 dbrp/service.go, bucketToMapping: "a/b" is the policy b of a, and only "a" itself is the default."""
        names = (row["name"].partition("__") for row in self._influxd.query("SHOW DATABASES"))
        values = [[policy or "autogen", not policy] for name, _, policy in names if name == database]
        return json.dumps(
            {"results": [{"statement_id": 0, "series": [{"columns": ["name", "default"], "values": values}]}]}
        )

    def _run(self, query, bucket):
        passed = {key: value for key, value in query.items() if key != "rp"} | {"db": _database_of(bucket)}
        return self._pass_on("/query", urlencode(passed).encode())

    def _pass_on(self, route, body):
        try:
            return 200, fetch(self._influxd.url + route, body)
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()


def _database_of(bucket):
    return bucket.replace("/", "__")


def _drop_escapes(match):
    """v3.10.0 core/query_functions/src/regex.rs drops a backslash before any other letter than these."""
    if match[0].startswith("'"):
        return match[0]
    return re.sub(
        r"\\(.)", lambda escape: escape[1] if re.match("(?![xuUpPdswDSW])[a-zA-Z]", escape[1]) else escape[0], match[0]
    )


def _handler_for(proxy):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"] or 0))
            body = gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body
            url = urlsplit(self.path)
            try:
                status, text = proxy.answer(self.command, url.path, dict(parse_qsl(url.query)), self.headers, body)
            except Refusal as refusal:
                status, text = refusal.args
            self.send_response(status)
            if proxy.major < 3 or url.path == "/ping":
                for name, value in zip(("Version", "Build"), VERSIONS[proxy.version], strict=True):
                    self.send_header(f"X-Influxdb-{name}", value)
            self.send_header("Content-Length", str(len(text.encode())))
            self.end_headers()
            self.wfile.write(text.encode())

        def do_GET(self):
            self.do_POST()

        def log_message(self, *_):
            pass

    return Handler
