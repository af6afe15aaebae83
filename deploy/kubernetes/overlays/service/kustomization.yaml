# Daemons that stay, with their data loaded, and take jobs from clients.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - workloads.yaml
patches:
  - target: {kind: PodTemplate, name: cocoa-worker}
    # Nobody can clear the volume of a pod that will not start, and the server guards a running job.
    patch: |-
      - {op: add, path: /template/spec/containers/0/args/-, value: --allow-new-data}
      - op: add
        path: /template/spec/containers/0/env/-
        value:
          name: COCOA_RANK
          valueFrom:
            fieldRef:
              fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
replacements:
  - source: {kind: PodTemplate, name: cocoa-server, fieldPath: template}
    targets:
      - select: {kind: StatefulSet, name: cocoa-server}
        fieldPaths: [spec.template]
  - source: {kind: PodTemplate, name: cocoa-worker, fieldPath: template}
    targets:
      - select: {kind: StatefulSet, name: cocoa-worker}
        fieldPaths: [spec.template]
  - source: {kind: ConfigMap, name: cocoa-settings, fieldPath: data.COCOA_WORKERS}
    targets:
      - select: {kind: StatefulSet, name: cocoa-worker}
        fieldPaths: [spec.replicas]
      - select: {kind: PodDisruptionBudget}
        fieldPaths: [spec.minAvailable]
