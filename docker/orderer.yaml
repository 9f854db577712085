# The image's settings. With the defaults, they equal those of Fabric's image,
# so the same ORDERER_* variables have the same effect.
General:
  TLS:
    Certificate: tls/server.crt
    PrivateKey: tls/server.key
Admin:
  ListenAddress: 127.0.0.1:9443
  TLS:
    ClientAuthRequired: true
Operations:
  ListenAddress: 127.0.0.1:8443
