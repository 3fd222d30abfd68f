"""libmodbus's server as the face of the PLC in plc.py. It has the lines with plain tags.

A bad flow is NaN, and any other bad tag is answered with exception 4. A refused write is exception
3. The counter stops with the flow, as both would in a PLC whose program has stopped.
"""

import ctypes
import json
import math
import socket
import struct
import sys
import threading
import time
from ctypes import POINTER, c_char_p, c_int, c_uint8, c_uint16, c_void_p

TABLES = ("coil", "discrete", "input", "holding")
TABLE_OF = {
    1: "coil",
    2: "discrete",
    3: "holding",
    4: "input",
    5: "coil",
    15: "coil",
    16: "holding",
}
SIZE = 200
CODES = {"int16": "h", "uint16": "H", "float32": "f"}


class Tables(ctypes.Structure):
    _fields_ = (
        ("sizes_and_starts", c_int * 8),
        *((table, POINTER(c_uint8)) for table in TABLES[:2]),
        *((table, POINTER(c_uint16)) for table in TABLES[2:]),
    )


lib = ctypes.CDLL("libmodbus.so")
lib.modbus_new_tcp.restype = c_void_p
lib.modbus_mapping_new.restype = POINTER(Tables)
lib.modbus_set_socket.argtypes = (c_void_p, c_int)
lib.modbus_receive.argtypes = (c_void_p, c_char_p)
lib.modbus_reply.argtypes = (c_void_p, c_char_p, c_int, POINTER(Tables))
lib.modbus_reply_exception.argtypes = (c_void_p, c_char_p, c_int)


def report(kind, **details):
    print(json.dumps({"at": time.monotonic(), "kind": kind, **details}), flush=True)


class Place:
    def __init__(self, tag):
        self.table, start = tag["register"].split(":")
        self._code = ">" + CODES[tag.get("type", "uint16")]
        self.span = range(int(start), int(start) + struct.calcsize(self._code) // 2)
        self._order = -1 if tag.get("word_order") == "low_first" else 1

    def words(self, value):
        return struct.unpack(f">{len(self.span)}H", struct.pack(self._code, value))[:: self._order]

    def value(self, words):
        packed = struct.pack(f">{len(self.span)}H", *words[:: self._order])
        return struct.unpack(self._code, packed)[0]


class Face:
    def __init__(self, setup):
        self._places = {name: Place(tag) for name, tag in setup["registers"].items()}
        self._tables = lib.modbus_mapping_new(SIZE, SIZE, SIZE, SIZE)
        self._lock, self._counts = threading.Lock(), {}
        self._scan = {"bad": [], "refused": [], "ignored": [], "delay_wall_s": 0, "is_cut": False}
        for name in self._places.keys() & setup["tags"].keys():
            self._store(name, setup["tags"][name][1])

    def follow(self, scan):
        with self._lock:
            self._scan = scan
            for name in scan["values"].keys() & self._places.keys():
                self._store(name, scan["values"][name])
                if name.endswith(".Flow"):
                    self._counts[name] = self._counts.get(name, 0) % 0xFFFF + 1
                    self._store(name.replace(".Flow", ".Counter"), self._counts[name])
                    if name in scan["bad"]:
                        self._store(name, math.nan)

    def serve(self, connection):
        context, request = lib.modbus_new_tcp(b"127.0.0.1", 0), ctypes.create_string_buffer(260)
        lib.modbus_set_socket(context, connection.fileno())
        with connection:
            while (length := lib.modbus_receive(context, request)) > 0:
                if self._scan["is_cut"]:
                    break
                time.sleep(self._scan["delay_wall_s"])
                with self._lock:
                    self._answer(context, request, length)

    def _answer(self, context, request, length):
        function, start, count = struct.unpack_from(">BHH", request, 7)
        report("request", name=TABLE_OF[function], value=[function, start, count])
        if function == 5:
            words, count = [int(count != 0)], 1
        elif function == 16:
            words = struct.unpack_from(f">{count}H", request, 13)
        touched = {
            name: place
            for name, place in self._places.items()
            if place.table == TABLE_OF[function] and start <= place.span.start < start + count
        }
        if function in (5, 16):
            is_good = not touched.keys() & self._scan["refused"]
            kept = {}
            for name, place in touched.items():
                value = place.value([words[address - start] for address in place.span])
                is_stored = is_good and name not in self._scan["ignored"]
                report("write", name=name, value=value, is_good=is_good, is_stored=is_stored)
                if not is_stored:
                    kept[name] = place.value([self._table(place)[a] for a in place.span])
            exception = 0 if is_good else 3
        else:
            bad = (name for name in self._scan["bad"] if not name.endswith(".Flow"))
            exception, kept = 4 if touched.keys() & bad else 0, {}
        if exception:
            lib.modbus_reply_exception(context, request, exception)
        else:
            lib.modbus_reply(context, request, length, self._tables)
        for name, value in kept.items():
            self._store(name, value)

    def _store(self, name, value):
        place = self._places[name]
        for address, word in zip(place.span, place.words(value), strict=True):
            self._table(place)[address] = word

    def _table(self, place):
        return getattr(self._tables.contents, place.table)


def main(setup):
    face, listener = Face(setup), socket.create_server(("127.0.0.1", setup["port"]))

    def accept():
        while True:
            threading.Thread(target=face.serve, args=listener.accept()[:1], daemon=True).start()

    report("ready")
    threading.Thread(target=accept, daemon=True).start()
    for line in sys.stdin:
        face.follow(json.loads(line))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
