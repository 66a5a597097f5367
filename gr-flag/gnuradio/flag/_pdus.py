"""Packets to and from PDUs, which are pairs of metadata and a vector of bytes."""

from typing import Any

import pmt

from flagcore import FlagError


def from_packet(packet: bytes) -> Any:
    return pmt.cons(pmt.make_dict(), pmt.init_u8vector(len(packet), list(packet)))


def to_packet(message: Any) -> bytes:
    if not (pmt.is_pair(message) and pmt.is_u8vector(pmt.cdr(message))):
        raise FlagError(f"expected a PDU of bytes, not {str(message)[:60]}")
    return bytes(pmt.u8vector_elements(pmt.cdr(message)))
