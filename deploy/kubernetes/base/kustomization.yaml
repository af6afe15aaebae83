# What the overlays share. They put these pod templates into Deployments, StatefulSets or Jobs.
# The templates are for ranked workers, and the pool overlay patches what differs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - server-pod.yaml
  - worker-pod.yaml
  - network.yaml
  - disruption.yaml
configMapGenerator:
  - name: cocoa-settings
    envs: [settings.env]
# Empty, so that no daemon starts until deploy/make-secrets.sh, or you, have replaced them.
secretGenerator:
  - name: cocoa-tls
    type: kubernetes.io/tls
    literals: [ca.crt=, tls.crt=, tls.key=]
  - name: cocoa-tokens
    literals: [worker.token=, submit.token=, read.token=]
patches:
  - path: sizes.yaml
  - path: every-pod.yaml
    target: {kind: PodTemplate}
