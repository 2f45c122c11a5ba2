"""Sockets, and the actors that own them."""
