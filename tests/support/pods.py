"""Running a rendered pod as a local process, as a kubelet would set it up.

Only the init, addresses and mount points differ from the manifest.
"""

import base64
import re

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from ps.cluster.wire.channels import open_channel
from support.processes import free_address, wait_for

_POD_INDEX = "metadata.labels['apps.kubernetes.io/pod-index']"


def localised(text, local):
    return re.sub("|".join(map(re.escape, local)), lambda found: str(local[found[0]]), text)


class Pod:
    def __init__(self, manifests, workload, index, folder, addresses):
        """`addresses` maps text in the manifest to its local stand-in."""
        self._manifests, self._index = manifests, index
        self._is_indexed = workload["spec"].get("completionMode") == "Indexed"
        spec = workload["spec"]["template"]["spec"]
        (self._container,) = spec["containers"]
        self.ports = {port["containerPort"]: free_address() for port in self._container["ports"]}
        self.local = {f"0.0.0.0:{port}": at for port, at in self.ports.items()} | addresses
        claims = workload["spec"].get("volumeClaimTemplates", [])
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        volumes |= {claim["metadata"]["name"]: {} for claim in claims}
        for mount in self._container["volumeMounts"]:
            (place := folder / mount["name"]).mkdir(parents=True)
            self.local[mount["mountPath"]] = str(place)
            for source in volumes[mount["name"]].get("projected", {}).get("sources", []):
                content = self._data("Secret", source["secret"])
                items = source["secret"].get("items") or [{"key": k, "path": k} for k in content]
                for item in items:
                    (place / item["path"]).write_text(content[item["key"]])

    def start(self, processes):
        env = self._environment()
        words = [self._container["command"][-1], *self._container["args"]]  # Without the init.
        words = [re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], word) for word in words]
        env = {name: localised(value, self.local) for name, value in env.items()}
        env["TMPDIR"] = self.local["/tmp"]
        self.process = processes.start(*(localised(word, self.local) for word in words), env=env)

    def passes(self, probe):
        how = self._container[probe]["grpc"]
        request = health_pb2.HealthCheckRequest(service=how.get("service", ""))
        with open_channel(self.ports[how["port"]]) as channel:
            try:
                answer = health_pb2_grpc.HealthStub(channel).Check(request, timeout=10)
            except grpc.RpcError:
                assert self.process.poll() is None, self.process.err.read_text()
                return False
        return answer.status == answer.SERVING

    def wait_for(self, *probes):
        for probe in probes:
            wait_for(lambda probe=probe: self.passes(probe))

    def _environment(self):
        env = {"JOB_COMPLETION_INDEX": str(self._index)} if self._is_indexed else {}
        for source in self._container["envFrom"]:
            ((kind, reference),) = source.items()
            env |= self._data({"configMapRef": "ConfigMap", "secretRef": "Secret"}[kind], reference)
        for variable in self._container.get("env", []):
            if field := variable["valueFrom"].get("fieldRef"):
                env[variable["name"]] = {_POD_INDEX: str(self._index)}[field["fieldPath"]]
            else:
                bound, resource = variable["valueFrom"]["resourceFieldRef"]["resource"].split(".")
                env[variable["name"]] = self._container["resources"][bound][resource]
        return env

    def _data(self, kind, reference):
        data = self._manifests[kind, reference["name"]]["data"]
        return (
            {k: base64.b64decode(v).decode() for k, v in data.items()} if kind == "Secret" else data
        )
