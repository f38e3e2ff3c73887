"""A TCP proxy in front of a Redis of ours, to make it slow, silent, or cut off in mid-reply."""

import contextlib
import socket
import threading
import time

_DRIP_S = 0.02


class Proxy:
    def __init__(self, port, target_port, host="127.0.0.1"):
        self.address = f"{host}:{port}"
        #: Seconds by which every reply is late.
        self.delay_s = 0.0
        #: The bytes a second at which it passes replies, and commands. 0 is no limit.
        self.reply_rate = self.command_rate = 0
        #: While set, each reply ends after half of its bytes, and the connection with it.
        self.cutting = False
        #: Clear it to hold all replies back, and set it to let them go on.
        self.flowing = threading.Event()
        self.flowing.set()
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server((host, port))
        self._sockets = {self._listener}
        threading.Thread(target=self._accept, daemon=True).start()

    def lead_to(self, target_port):
        """New connections go there, and the open ones stay."""
        self._target = ("127.0.0.1", target_port)

    def stop(self):
        self._end(*list(self._sockets))
        self.flowing.set()

    def _end(self, *sockets):
        for each in sockets:
            self._sockets.discard(each)
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(self._target)
                except OSError:
                    client.close()
                    continue
                for each in (client, server):  # before a pump can close them, which would end this loop
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.add(each)
                for source, sink in ((client, server), (server, client)):
                    threading.Thread(
                        target=self._pump, args=(source, sink, source is server), daemon=True
                    ).start()

    def _pump(self, source, sink, replies):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                if replies:
                    self.flowing.wait()
                    if self.delay_s:
                        time.sleep(self.delay_s)
                    if self.cutting:
                        sink.sendall(data[: len(data) // 2])
                        break
                while data and (rate := self.reply_rate if replies else self.command_rate):
                    piece = max(1, int(rate * _DRIP_S))
                    sink.sendall(data[:piece])
                    time.sleep(len(data[:piece]) / rate)
                    data = data[piece:]
                sink.sendall(data)
        self._end(source, sink)
