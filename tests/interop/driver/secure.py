"""kcat and the Java client over SASL and TLS, each test with a broker of its own."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from .broker import Broker, Security
from .case import Case, Failure, Run, expect
from .clients import JAVA
from .kcat import TEXT, consume, kcat
from .records import create, next_offsets, read
from .scenarios import committed, expect_records

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
FIRST_PORT = 8200
USER, TOPIC, GROUP = "shop", "orders", "shop-1"
GRANTS = [
    {"allow": ["read", "write"], "topics": "orders*"},
    {"allow": ["read"], "groups": "shop-*"},
]


@dataclass(frozen=True)
class Login:
    security: Security
    mechanism: str
    token: str


def expect_refusal(run: Run, reason: str, attempt: Callable[[], object]) -> None:
    before = run.log.stat().st_size
    try:
        attempt()
    except Failure:
        if reason.encode() in run.log.read_bytes()[before:]:
            return
    raise Failure(f"the client was not refused with {reason!r}")


def with_kcat(run: Run, login: Login) -> None:
    def options(password: str) -> list[str]:
        settings = {
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": login.security.cert,
            "sasl.mechanism": login.mechanism,
            "sasl.username": USER,
            "sasl.password": password,
        }
        return [f"-X{name}={value}" for name, value in settings.items()]

    def produce(password: str, topic: str) -> None:
        arguments = ("-P", "-t", topic, "-K|", "-Htrace=a1")
        kcat(run, *options(password), *arguments, stdin="a|1\nb|2\nc|3\n")

    produce(login.token, TOPIC)
    stored = read(run.broker, TOPIC)
    expect("values", sorted(it.value or b"" for it in stored), [b"1", b"2", b"3"])
    as_group = ("-e", "-Xauto.offset.reset=earliest", "-G", GROUP, TOPIC)
    expect_records("records", consume(run, *options(login.token), *as_group), stored)
    expect("commits", committed(run, GROUP), next_offsets(stored))
    wrong = partial(kcat, run, *options("wrong"), "-L", "-m2")
    expect_refusal(run, "the password is wrong", wrong)
    forbidden = partial(produce, login.token, "payroll")
    expect_refusal(run, "Topic authorization failed", forbidden)


def with_java(run: Run, login: Login) -> None:
    def configure(password: str) -> None:
        is_plain = login.mechanism == "PLAIN"
        module = "plain.PlainLoginModule" if is_plain else "scram.ScramLoginModule"
        (run.scratch / "client.properties").write_text(
            "security.protocol=SASL_SSL\n"
            "ssl.truststore.type=PEM\n"
            f"ssl.truststore.location={login.security.cert}\n"
            f"sasl.mechanism={login.mechanism}\n"
            f"sasl.jaas.config=org.apache.kafka.common.security.{module} required "
            f'username="{USER}" password="{password}";\n'
        )

    configure(login.token)
    JAVA.produce(run, TOPIC, "none", TEXT)
    stored = read(run.broker, TOPIC)
    expect("keys", {it.key for it in stored}, {it.key for it in TEXT})
    expect_records("records", JAVA.consume(run, TOPIC, GROUP, len(TEXT)), stored)
    expect("commits", committed(run, GROUP), next_offsets(stored))
    forbidden = partial(JAVA.produce, run, "payroll", "none", TEXT[:1])
    expect_refusal(run, "TopicAuthorizationException", forbidden)
    configure("wrong")
    wrong = partial(JAVA.consume, run, TOPIC, GROUP, 1)
    expect_refusal(run, "the password is wrong", wrong)


def secured(
    story: Callable[[Run, Login], None], mechanism: str, port: int, run: Run
) -> None:
    security = Security(
        secrets.token_hex(32), run.scratch / "cert.pem", run.scratch / "key.pem"
    )
    run.command(
        [
            *("openssl", "req", "-x509", "-nodes", "-subj", "/CN=127.0.0.1"),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
            *("-addext", "subjectAltName=IP:127.0.0.1"),
            *("-addext", "basicConstraints=CA:FALSE"),
            *("-keyout", security.key, "-out", security.cert),
        ]
    )
    data = run.scratch / "data"
    run.broker = Broker(run.broker.binary, data, port, port + 1, security)
    with run.broker.running(run.log):
        create(run.broker, TOPIC)
        user = run.broker.call("POST", "users", {"name": USER, "grants": GRANTS})
        story(run, Login(security, mechanism, user["token"]))


def cases() -> Iterator[Case]:
    port = FIRST_PORT
    for client, story in (("kcat", with_kcat), ("java", with_java)):
        for mechanism in MECHANISMS:
            body = partial(secured, story, mechanism, port)
            yield Case(f"secure/{client}:{mechanism}", body)
            port += 2
