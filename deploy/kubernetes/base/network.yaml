# A cluster address resolves before the server is up, so no failed look-up gets cached.
apiVersion: v1
kind: Service
metadata:
  name: cocoa-server
spec:
  selector:
    app.kubernetes.io/name: cocoa-ps
    app.kubernetes.io/component: server
  ports:
    # Istio goes by the name, and would take a port named grpc for plaintext.
    - {name: tls, port: 7070, targetPort: grpc}
    - {name: https, port: 8080, targetPort: https}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cocoa-deny-ingress
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: cocoa-ps
  policyTypes: [Ingress]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cocoa-server
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: cocoa-ps
      app.kubernetes.io/component: server
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: cocoa-ps
              app.kubernetes.io/component: worker
      ports:
        - port: 7070
    # Give your own pods, and Prometheus, this label.
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              cocoa-ps/client: "true"
      ports:
        - port: 7070
        - port: 8080
