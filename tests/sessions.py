"""Temporary credentials, and the providers that vouch for their holders."""

import http.client
import http.server
import json
import socket
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import parse_qs, urlencode, urlsplit

from botocore import UNSIGNED
from cluster import ROOT, environment
from joserfc import jwk, jwt
from processes import StandIn, free_port, wait_until

ROLE = "arn:aws:iam:::role/"
NAMED = {"RoleArn": f"{ROLE}any", "RoleSessionName": "test"}


@dataclass(frozen=True)
class Session:
    access_key: str
    secret_key: str
    token: str

    @classmethod
    def of(cls, answer):
        return cls(
            *(answer["Credentials"][name] for name in ["AccessKeyId", "SecretAccessKey", "SessionToken"])
        )


def assume(gateway, *statements, parent=ROOT, **more):
    policy = {"Policy": json.dumps({"Statement": statements})} if statements else {}
    return Session.of(gateway.client(parent, "sts").assume_role(**NAMED | policy | more))


def trade(gateway, token, role, **more):
    sts = gateway.client(service="sts", signature_version=UNSIGNED)
    return sts.assume_role_with_web_identity(
        **NAMED | {"RoleArn": ROLE + role, "WebIdentityToken": token} | more
    )


class RealProvider:
    """`oidc-provider-mock`, which takes any client and lets anyone log in as any subject."""

    def __enter__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        command = [
            sys.executable,
            "-m",
            "oidc_provider_mock",
            "--port",
            str(self.port),
            "--require-nonce",
            "true",
        ]
        self.process = subprocess.Popen(
            command, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_until(self._listens, "the provider")
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def add_user(self, subject, **claims):
        assert self._send("PUT", f"/users/{subject}", json.dumps(claims), "application/json")[0].status == 204

    def authorise(self, url, subject):
        """The parameters with which it sends the browser back."""
        answer, _ = self._send("POST", url.removeprefix(self.url), urlencode({"sub": subject}))
        return {name: value for name, [value] in parse_qs(urlsplit(answer.headers["Location"]).query).items()}

    def token(self, subject, client="console"):
        common = {"client_id": client, "redirect_uri": "http://127.0.0.1/"}
        asked = common | {"response_type": "code", "scope": "openid email", "nonce": time.time_ns()}
        code = self.authorise(f"/oauth2/authorize?{urlencode(asked)}", subject)["code"]
        grant = common | {"grant_type": "authorization_code", "code": code, "client_secret": "any"}
        return json.loads(self._send("POST", "/oauth2/token", urlencode(grant))[1])["id_token"]

    def _send(self, method, path, body, kind="application/x-www-form-urlencoded"):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, path, body, {"Content-Type": kind})
            answer = connection.getresponse()
            return answer, answer.read()

    def _listens(self):
        assert self.process.poll() is None, "the provider ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class OwnProvider(StandIn):
    """One whose keys the test has. `grant(form)` gives the token for a login."""

    def __init__(self):
        self.keys, self.is_up, self.fetches, self.grant = [new_signing_key()], True, 0, None
        provider = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                paths = {"jwks_uri": "keys", "authorization_endpoint": "login", "token_endpoint": "token"}
                addresses = {name: f"{provider.url}/{path}" for name, path in paths.items()}
                provider.fetches += self.path == "/keys"
                published = {
                    "keys": [{"kty": "unheard of"}, *(key.as_dict(private=False) for key in provider.keys)]
                }
                self.answer(published if self.path == "/keys" else addresses | {"issuer": provider.url})

            def do_POST(self):
                form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                self.answer({"id_token": provider.grant({name: value for name, [value] in form.items()})})

            def answer(self, document):
                self.send_response_only(200 if provider.is_up else 503)
                self.end_headers()
                self.wfile.write(json.dumps(document).encode())

        super().__init__(Handler)

    def claims(self, **changes):
        claims = {"iss": self.url, "sub": "robot", "aud": ["s3"], "exp": int(time.time()) + 600} | changes
        return {name: value for name, value in claims.items() if value is not None}

    def token(self, key=None, algorithm="RS256", **changes):
        key = key or self.keys[-1]
        return jwt.encode({"alg": algorithm, "kid": key.kid}, self.claims(**changes), key, [algorithm])


def new_signing_key(kind="RSA", size=2048):
    return jwk.generate_key(kind, size, auto_kid=True)
