# Every key that a Fabric 3.1 orderer knows, and the Kafka section of 2.5.
---
General:
  ListenAddress: 127.0.0.2
  ListenPort: 7150
  ConnectionTimeout: 6s
  TLS: {Enabled: true, PrivateKey: g.key, Certificate: g.crt, RootCAs: [r.crt], ClientAuthRequired: true, ClientRootCAs: [c.crt, /d.crt], TLSHandshakeTimeShift: 1h}
  Keepalive: {ServerMinInterval: 1s, ServerInterval: 2s, ServerTimeout: 3s}
  Backoff: {BaseDelay: 1s, Multiplier: 1.5, MaxDelay: 1m}
  MaxRecvMsgSize: 1000
  MaxSendMsgSize: 2 KB
  Throttling: {Rate: 50, InactivityTimeout: 4s}
  Cluster:
    ListenAddress: 127.0.0.3
    ListenPort: 7151
    ServerCertificate: s.crt
    ServerPrivateKey: s.key
    ClientCertificate: c.crt
    ClientPrivateKey: c.key
    RootCAs: [r.crt]
    DialTimeout: 7s
    RPCTimeout: 8s
    SendBufferSize: 5
    ReplicationBufferSize: 6
    ReplicationPullTimeout: 1s
    ReplicationRetryTimeout: 1s
    ReplicationMaxRetries: 2
    ReplicationPolicy: simple
    CertExpirationWarningThreshold: 48h
    TLSHandshakeTimeShift: 1h
  GenesisMethod: none
  GenesisFile: genesis
  BootstrapMethod: none
  BootstrapFile: genesis
  LocalMSPDir: identity
  LocalMSPID: Org7MSP
  Profile: {Enabled: true, Address: "127.0.0.1:6061"}
  BCCSP:
    Default: PKCS11
    SW: {Hash: SHA2, Security: 256, FileKeyStore: {KeyStore: keys}}
    PKCS11:
      Library: /lib.so
      Label: token
      Pin: 0123
      Hash: SHA3
      Security: 384
      AltID: other
      KeyIDs: [{SKI: ab, ID: one}]
      SoftwareVerify: true
      Immutable: true
      FileKeyStore: {KeyStore: keys}
  Authentication: {TimeWindow: 9m, NoExpirationChecks: true}
FileLedger: {Location: ledger, Prefix: old}
Kafka: {Verbose: false}
Debug: {BroadcastTraceDir: b, DeliverTraceDir: d}
Operations:
  ListenAddress: 127.0.0.1:8444
  TLS: {Enabled: true, Certificate: o.crt, PrivateKey: o.key, RootCAs: [r.crt], ClientAuthRequired: false, ClientRootCAs: [oc.crt]}
Metrics:
  Provider: statsd
  Statsd: {Network: tcp, Address: "127.0.0.1:8126", WriteInterval: 10s, Prefix: node}
Admin:
  ListenAddress: 127.0.0.1:9444
  TLS: {Enabled: true, Certificate: a.crt, PrivateKey: a.key, RootCAs: [r.crt], ClientAuthRequired: true, ClientRootCAs: [ac.crt]}
ChannelParticipation: {Enabled: true, MaxRequestBodySize: 3 MB}
Consensus: {WALDir: wal, SnapDir: snap, Ack: Committed, QueryRate: 70}
