"""The part of ChirpStack's gRPC API that provisioning uses, with 4.19's ways of saying no."""

import uuid
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from chirpstack_api import api
from google.protobuf.empty_pb2 import Empty

TOKEN = "s3cret.t0ken"
TENANT = "52f14cd4-c6f1-4fbd-8f87-4025e1d49242"
KEYS = {"Gateway": "gateway_id", "Device": "dev_eui"}
Code = grpc.StatusCode


class MockChirpStack(grpc.GenericRpcHandler):
    def __init__(self):
        self.things = defaultdict(dict, Tenant={TENANT: api.Tenant(id=TENANT, name="ChirpStack")})
        self.activations, self.calls, self.failures = {}, [], []
        self.hidden = set()
        """The keys of things that exist, and that the token may not see."""

    def service(self, details):
        service, method = details.method.removeprefix("/api.").split("/")
        kind = service.removesuffix("Service")
        request_type = getattr(api, f"{method}{kind}{'s' * (method == 'List')}Request")

        def answer(request, context):
            self.calls.append((kind, method))
            if ("authorization", f"Bearer {TOKEN}") not in context.invocation_metadata():
                context.abort(Code.UNAUTHENTICATED, "")
            if self.failures:
                context.abort(*self.failures.pop())
            return getattr(self, method.lower())(kind, request, context).SerializeToString()

        return grpc.unary_unary_rpc_method_handler(answer, request_type.FromString)

    def create(self, kind, request, context):
        thing = request.ListFields()[0][1]
        if not thing.name or len(thing.name) > 100:
            context.abort(Code.INVALID_ARGUMENT, "bad name")
        if kind == "Gateway" and not thing.downlink_priority:
            context.abort(Code.INVALID_ARGUMENT, "downlink_priority must be > 0")
        if kind not in KEYS:
            thing.id = str(uuid.uuid4())
        elif getattr(thing, KEYS[kind]) in self.things[kind]:
            # As with SQLite for the one, and as with PostgreSQL for the other.
            if kind == "Gateway":
                context.abort(Code.INTERNAL, "UNIQUE constraint failed: gateway.gateway_id")
            context.abort(Code.ALREADY_EXISTS, "Object already exists")
        self.update(kind, request, context)
        return Empty() if kind in KEYS else getattr(api, f"Create{kind}Response")(id=thing.id)

    def update(self, kind, request, context):
        thing = request.ListFields()[0][1]
        self.things[kind][getattr(thing, KEYS.get(kind, "id"))] = thing
        return Empty()

    def get(self, kind, request, context):
        key = request.ListFields()[0][1]
        if key not in self.things[kind] or key in self.hidden:
            context.abort(Code.UNAUTHENTICATED, "")
        response = getattr(api, f"Get{kind}Response")
        return response(**{response.DESCRIPTOR.fields[0].name: self.things[kind][key]})

    def list(self, kind, request, context):
        items = [
            {"id": thing.id, "name": thing.name}
            for thing in self.things[kind].values()
            if kind == "Tenant" or thing.tenant_id == request.tenant_id
        ]
        page = items[request.offset : request.offset + request.limit]
        return getattr(api, f"List{kind}sResponse")(total_count=len(items), result=page)

    def activate(self, kind, request, context):
        self.activations[request.device_activation.dev_eui] = request.device_activation
        return Empty()


@contextmanager
def mock_chirpstack(key_and_certificate=None):
    """Its `address` is on loopback."""
    mock, server = MockChirpStack(), grpc.server(ThreadPoolExecutor(1))
    server.add_generic_rpc_handlers([mock])
    if key_and_certificate:
        credentials = grpc.ssl_server_credentials([key_and_certificate])
        port = server.add_secure_port("127.0.0.1:0", credentials)
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    mock.address = f"127.0.0.1:{port}"
    server.start()
    try:
        yield mock
    finally:
        server.stop(None).wait()
