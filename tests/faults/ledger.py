"""What the clients of a crash run were promised, and whether it was kept."""


def stream_faults(qos, acknowledged, received):
    """`received` has the numbers of one publisher's messages, as one subscriber's application got them."""
    faults = []
    firsts = list(dict.fromkeys(received))
    if missing := sorted(set(acknowledged) - set(received)):
        faults.append(f"lost {len(missing)} acknowledged, from {missing[0]}")
    if qos == 2 and len(firsts) < len(received):
        faults.append(f"got {len(received) - len(firsts)} twice at QoS 2")
    if firsts != sorted(firsts):
        faults.append("got them out of order")
    return faults


def retained_faults(acknowledged, retained):
    """`retained` is the number that a new subscriber is given, or None."""
    if acknowledged and (retained is None or retained < max(acknowledged)):
        return [f"lost a retained value: {retained} is older than the acknowledged {max(acknowledged)}"]
    return []
