"""Both ends of a gRPC service whose messages are plain bytes.

`serve [NAME]` prints its port, and speaks TLS if given the name of a certificate.
`call ADDRESS METHOD...` prints a line for each call, over TLS if ADDRESS starts with `tls:`.
`load ADDRESS COUNT` makes that many unary calls, eight at a time, and prints a line for each.
"""

import queue
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

WAIT_TIMEOUT = 15


def unary(request, context):
    context.set_trailing_metadata([("x-cost", "7")])
    return request.upper()


def fail(_request, context):
    context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")


def deny(_request, context):
    context.abort(grpc.StatusCode.UNAUTHENTICATED, "who?")


def deny_in_trailers(request, context):
    context.send_initial_metadata([])
    deny(request, context)


def deny_after_message(request, context):
    yield request
    deny(request, context)


def chat(requests, _context):
    for request in requests:
        yield request.upper()


def serve(certificate=None):
    methods = {
        "unary": grpc.unary_unary_rpc_method_handler(unary),
        "fail": grpc.unary_unary_rpc_method_handler(fail),
        "deny": grpc.unary_unary_rpc_method_handler(deny),
        "deny_in_trailers": grpc.unary_unary_rpc_method_handler(deny_in_trailers),
        "deny_after_message": grpc.unary_stream_rpc_method_handler(deny_after_message),
        "chat": grpc.stream_stream_rpc_method_handler(chat),
    }
    handlers = [grpc.method_handlers_generic_handler("test", methods)]
    server = grpc.server(ThreadPoolExecutor(4), handlers)
    if certificate:
        pair = [Path(f"{certificate}.{kind}").read_bytes() for kind in ("key", "pem")]
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    server.wait_for_termination(60)


def take_turns(channel):
    """Sends each message only once the last has its response, so any buffering stalls it."""
    outbox = queue.Queue()
    replies = channel.stream_stream("/test/chat")(iter(outbox.get, None), timeout=WAIT_TIMEOUT)
    heard = []
    for word in (b"one", b"two", b"three"):
        outbox.put(word)
        heard.append(next(replies).decode())
    outbox.put(None)
    heard.extend(reply.decode() for reply in replies)
    return f"{replies.code().name} {' '.join(heard)}"


def round_trip(channel, method):
    reply, state = channel.unary_unary(f"/test/{method}").with_call(b"hello", timeout=WAIT_TIMEOUT)
    return f"{state.code().name} {reply.decode()} {dict(state.trailing_metadata())}"


def call(address, *methods):
    if address.startswith("tls:"):
        trust = grpc.ssl_channel_credentials(Path("ca.pem").read_bytes())
        channel = grpc.secure_channel(address.removeprefix("tls:"), trust)
    else:
        channel = grpc.insecure_channel(address)
    with channel:
        for method in methods:
            try:
                print(take_turns(channel) if method == "chat" else round_trip(channel, method))
            except grpc.RpcError as error:
                print(error.code().name, error.details())


def load(address, count):
    # grpcio's own retries would hide a call that the proxy lost.
    with grpc.insecure_channel(address, [("grpc.enable_retries", 0)]) as channel:

        def outcome(number):
            # Sizes run up to the largest that the proxy keeps for sending again.
            message = f"call {number} ".encode() * (5, 50, 500, 6500)[number % 4]
            try:
                reply = channel.unary_unary("/test/unary")(message, timeout=WAIT_TIMEOUT)
            except grpc.RpcError as error:
                return f"{error.code().name} {error.details()}"
            return "OK" if reply == message.upper() else "the wrong reply"

        with ThreadPoolExecutor(8) as pool:
            print(*pool.map(outcome, range(int(count))), sep="\n")


if __name__ == "__main__":
    {"serve": serve, "call": call, "load": load}[sys.argv[1]](*sys.argv[2:])
