"""A real Mosquitto on loopback, a client that outlives its restarts, and certificates for both."""

import getpass
import ipaddress
import json
import os
import re
import shutil
import subprocess
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from paho.mqtt import client as paho

from support.harness import DEADLINE, free_address, until

PROGRAM = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")


def free_port():
    return int(free_address().rpartition(":")[2])


def frame(number, data):
    return {"frame": number, "y": np.ravel(data.y).tolist()}


def numbers(estimates):
    return [estimate["frame"] for estimate in estimates]


class Mosquitto:
    def __init__(self, cluster):
        if not PROGRAM:
            pytest.skip("mosquitto is not installed")
        self.cluster, self.folder, self.port = cluster, cluster.folder, free_port()
        self.clients = []

    def url(self, topic, scheme="mqtt"):
        return f"{scheme}://127.0.0.1:{self.port}/{topic}"

    def start(self, *settings, port=None):
        lines = [
            f"user {getpass.getuser()}",  # or root becomes someone who cannot read the folder
            "persistence true",
            f"persistence_location {self.folder}/",
            "set_tcp_nodelay true",
            f"listener {port or self.port} 127.0.0.1",
            *(settings or ["allow_anonymous true"]),
        ]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.process = self.cluster.spawn([PROGRAM, "-c", self.folder / "mosquitto.conf"], "broker")
        self.process.says(" running")

    def stop(self):
        self.process.terminate()
        self.process.ends()

    def client(self, topic=None, port=None):
        self.clients.append(Client(f"test{len(self.clients)}", port or self.port, topic))
        return self.clients[-1]

    def session_of_node(self):
        """Takes over the first node's session, and so gets what it has not acknowledged."""
        name = re.search(r" as (cbdsbl\w+)", self.process.log)[1]
        self.clients.append(Client(name, self.port, None))
        return self.clients[-1]

    def retained(self, topic):
        client = self.client(topic)
        return until(lambda: client.heard(topic), topic)[0]

    def password_file(self, username, password):
        path = self.folder / "passwords"
        command = ["mosquitto_passwd", "-c", "-b", path, username, password]
        subprocess.run(command, check=True, timeout=DEADLINE)
        return path

    def close(self):
        for client in self.clients:
            client.close()


class Client:
    def __init__(self, name, port, topic):
        self._messages, subscribed = [], []
        self._paho = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        self._paho.on_message = lambda _, __, message: self._messages.append(message)
        self._paho.on_subscribe = lambda *_: subscribed.append(True)
        self._paho.reconnect_delay_set(0.05, 0.1)
        self._paho.connect("127.0.0.1", port)
        self._paho.loop_start()
        if topic:
            self._paho.subscribe(topic, qos=1)
            until(lambda: subscribed, "a subscription")

    def publish(self, topic, payload, retain=False, qos=1):
        until(self._paho.is_connected, "the broker")
        text = payload if isinstance(payload, str) else json.dumps(payload)
        sent = self._paho.publish(topic, text, qos=qos, retain=retain)
        sent.wait_for_publish(DEADLINE)
        assert sent.is_published()

    def publish_on_reconnecting(self, topic, payloads):
        """The connection must be down. paho keeps all but the last, which it then sends first."""
        *kept, new = map(json.dumps, payloads)
        until(lambda: self._paho.socket() is None, "the connection's end")
        for text in kept:
            self._paho.publish(topic, text, qos=1)

        def on_connect(*_):
            self._paho.on_connect = None
            self._paho.publish(topic, new, qos=1)

        self._paho.on_connect = on_connect

    def heard(self, topic):
        return [each.payload.decode() for each in list(self._messages) if each.topic == topic]

    def estimates(self, topic, last):
        """In order of arrival, up to frame `last`, without the repeats that QoS 1 allows."""

        def so_far():
            estimates = [json.loads(text) for text in dict.fromkeys(self.heard(topic))]
            return any(each["frame"] == last for each in estimates) and estimates

        return until(so_far, f"frame {last} on {topic}")

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()


def certify(folder, name, issuer=None):
    """Writes NAME.crt and NAME.key, for 127.0.0.1. Without an issuer, it is an authority."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signer, signing_key = issuer or (subject, key)
    builder = x509.CertificateBuilder(
        signer, subject, key.public_key(), x509.random_serial_number(),
        now - timedelta(days=1), now + timedelta(days=1),
    )  # fmt: skip
    for extension, critical in (
        (x509.BasicConstraints(not issuer, None), True),
        (x509.KeyUsage(True, False, False, False, False, not issuer, False, False, False), True),
        (x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key()), False),
    ):
        builder = builder.add_extension(extension, critical)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    certificate = builder.sign(signing_key, hashes.SHA256())
    (folder / f"{name}.crt").write_bytes(certificate.public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    (folder / f"{name}.key").write_bytes(private)
    return subject, key
