"""A worker inside the test's process, which can be made to misbehave."""

from queue import SimpleQueue

import grpc

from ps.base.threads import ThreadTeam
from ps.cluster.wire import orders
from ps.cluster.wire.arrays import Reassembler
from ps.cluster.wire.channels import call_metadata, open_channel
from ps.cluster.wire.handshake import PROTOCOL_VERSION, capabilities_to_proto
from ps.cluster.wire.records import start_from_proto, to_proto
from ps.engine.supervision.capabilities import BUILT_IN
from ps.engine.supervision.participant import Participant
from ps.v1 import common_pb2
from ps.v1.worker_pb2 import Hello, JoinRequest
from ps.v1.worker_pb2_grpc import WorkerServiceStub
from support.records import record


def hello(data, rank=0, capabilities=BUILT_IN):
    return Hello(
        protocol_version=PROTOCOL_VERSION,
        rank=rank,
        shard=to_proto(record(data).summary(), common_pb2.DataSummary),
        capabilities=capabilities_to_proto(capabilities),
    )


def frame_of(job, report):
    """For a report that needs no continuations."""
    (frame,) = orders.report_frames(job, report)
    return frame


def work(address, greeting, data, spoil=frame_of):
    """An honest worker for one job, whose reports `spoil` makes frames of. Returns any refusal."""
    outbox, reassembler, participant = SimpleQueue(), Reassembler(), Participant(record(data))
    outbox.put(JoinRequest(hello=greeting))
    with open_channel(address) as channel:
        join, metadata = WorkerServiceStub(channel).Join, call_metadata(address)
        try:
            for frame in join(iter(outbox.get, None), timeout=120, metadata=metadata):
                if frame.HasField("start_job"):
                    participant.begin(start_from_proto(frame.start_job), ThreadTeam(1))
                elif frame.HasField("node_order"):
                    job, order = reassembler.feed(orders.read(frame.node_order))
                    answers = spoil(job, participant.handle(job, order))
                    for answer in answers if isinstance(answers, list) else [answers]:
                        outbox.put(answer)
                elif frame.HasField("end_job"):
                    break
        except grpc.RpcError as error:
            return error
        finally:
            outbox.put(None)
    return None
