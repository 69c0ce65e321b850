apiVersion: v1
kind: Service
metadata: {name: carts, namespace: shop}
spec:
  ports:
    - {name: metrics, port: 9090}
    - {name: web, port: 80, targetPort: 3000}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: carts
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/upstream-hash-by: "$http_x_cart"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
    nginx.ingress.kubernetes.io/enable-cors: "true"
spec:
  tls:
    - {hosts: [shop.example.com], secretName: shop}
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: carts, port: {number: 80}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: chat
  namespace: shop
  annotations:
    nginx.ingress.kubernetes.io/affinity: cookie
    nginx.ingress.kubernetes.io/affinity-mode: persistent
    nginx.ingress.kubernetes.io/session-cookie-name: route
    nginx.ingress.kubernetes.io/session-cookie-max-age: "172800"
    nginx.ingress.kubernetes.io/session-cookie-samesite: Strict
spec:
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /chat, pathType: Prefix, backend: {service: {name: chat, port: {name: http}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: staff
  annotations:
    nginx.ingress.kubernetes.io/auth-url: http://login.example.com/check
spec:
  rules:
    - host: shop.example.com
      http:
        paths:
          - {path: /me, pathType: Exact, backend: {service: {name: staff, port: {number: 80}}}}
