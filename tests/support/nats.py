"""A real NATS server on loopback. Its MQTT sends again what is not acknowledged in time."""

import os
import shutil

import pytest

from support.mosquitto import Mosquitto, free_port

PROGRAM = shutil.which("nats-server", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")


class Nats(Mosquitto):
    def start(self, ack_wait):
        if not PROGRAM:
            pytest.skip("nats-server is not installed")
        (self.folder / "nats.conf").write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\n'
            f'jetstream {{ store_dir: "{self.folder}", max_file_store: 64MB }}\n'
            f'mqtt {{ listen: "127.0.0.1:{self.port}", ack_wait: "{ack_wait}" }}\n'
        )
        self.process = self.cluster.spawn([PROGRAM, "-V", "-c", self.folder / "nats.conf"], "nats")
        self.process.says("Server is ready")
