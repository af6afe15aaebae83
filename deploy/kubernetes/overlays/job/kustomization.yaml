# One training run. Every pod exits 0 once the model has converged and is saved.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - workloads.yaml
configMapGenerator:
  - name: cocoa-settings
    behavior: merge
    envs: [job.env]
patches:
  - target: {kind: PodTemplate}
    # A pod that exited 0 on SIGTERM would count as complete, and never be replaced.
    patch: |-
      - {op: add, path: /template/spec/restartPolicy, value: Never}
      - {op: add, path: /template/spec/containers/0/args/-, value: --signal-exit-code=143}
  - target: {kind: PodTemplate, name: cocoa-server}
    patch: |-
      - {op: add, path: /template/spec/containers/0/args/-, value: --exit-when-done}
      - {op: add, path: /template/spec/containers/0/args/-, value: --json}
      - op: add
        path: /template/spec/volumes/-
        value: {name: state, persistentVolumeClaim: {claimName: cocoa-server-state}}
  - target: {kind: PodTemplate, name: cocoa-worker}
    # A Job has no volume for each index, so a replaced worker rejoins from zero.
    patch: |-
      - {op: add, path: /template/spec/containers/0/args/-, value: --rank=$(JOB_COMPLETION_INDEX)}
      - op: add
        path: /template/spec/volumes/-
        value: {name: state, emptyDir: {}}
replacements:
  - source: {kind: PodTemplate, name: cocoa-server, fieldPath: template}
    targets:
      - select: {kind: Job, name: cocoa-server}
        fieldPaths: [spec.template]
  - source: {kind: PodTemplate, name: cocoa-worker, fieldPath: template}
    targets:
      - select: {kind: Job, name: cocoa-worker}
        fieldPaths: [spec.template]
  - source: {kind: ConfigMap, name: cocoa-settings, fieldPath: data.COCOA_WORKERS}
    targets:
      - select: {kind: Job, name: cocoa-worker}
        fieldPaths: [spec.completions, spec.parallelism]
      - select: {kind: PodDisruptionBudget}
        fieldPaths: [spec.minAvailable]
