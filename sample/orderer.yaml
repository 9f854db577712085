# Settings of one RCanopus orderer. The values shown are the defaults, except
# where a comment says otherwise. docs/configuration.md lists every setting.
#
# A variable overrides the file: ORDERER_GENERAL_LISTENPORT sets General.ListenPort.
# The topology and its tuning are not here: they belong to the channel's config.

General:
  # Broadcast and Deliver, and other orderers unless Cluster has its own port.
  ListenAddress: 127.0.0.1
  ListenPort: 7050

  # This node's identity. Paths under General start at the folder of this file.
  LocalMSPDir: msp
  LocalMSPID: SampleOrg

  TLS:
    # Off by default, but orderers talk to each other only over TLS.
    Enabled: true
    # Renewed files are read at the next handshake.
    Certificate: tls/server.crt
    PrivateKey: tls/server.key
    # If true, clients need a certificate from ClientRootCAs or from the TLS CA
    # of an organisation in one of this node's channels.
    ClientAuthRequired: false
    ClientRootCAs: []

  Cluster:
    # Set these four to give other orderers a port of their own. The two paths
    # start at the working folder.
    ListenAddress:
    ListenPort:
    ServerCertificate:
    ServerPrivateKey:
    # What this node shows when it dials other orderers; by default the pair
    # that it shows when they dial it.
    ClientCertificate:
    ClientPrivateKey:

  MaxRecvMsgSize: 104857600
  MaxSendMsgSize: 104857600

  Throttling:
    # Envelopes per second, shared among clients; 0 is no limit. It needs ClientAuthRequired.
    Rate: 0

  Authentication:
    # How far the timestamp of a Deliver request may be from this node's clock.
    TimeWindow: 15m

  BCCSP:
    # SW reads the key from the MSP folder. PKCS11 needs a build with -tags pkcs11.
    Default: SW

FileLedger:
  # Ledgers and consensus logs go into the folder rcanopus under this one.
  Location: /var/hyperledger/production/orderer

# The API that osnadmin speaks. Whoever reaches it can remove channels, so turn
# on TLS before it leaves 127.0.0.1. Paths here start at the working folder.
Admin:
  # By default, any free port.
  ListenAddress: 127.0.0.1:9443
  TLS:
    Enabled: false
    Certificate:
    PrivateKey:
    # False by default, and must be true with TLS.
    ClientAuthRequired: true
    ClientRootCAs: []

ChannelParticipation:
  # The largest genesis block or config update that osnadmin may send.
  MaxRequestBodySize: 1 MB

# /healthz, /metrics, /logspec and /version. Paths here start at the working folder.
Operations:
  # By default, any free port.
  ListenAddress: 127.0.0.1:8443
  TLS:
    Enabled: false
    Certificate:
    PrivateKey:
    ClientAuthRequired: false
    ClientRootCAs: []

Metrics:
  # prometheus, statsd or disabled, which is the default.
  Provider: prometheus

Consensus:
  # When Broadcast answers SUCCESS. held: once f+1 superleaves of this node's group
  # have the transaction on disk. committed: once it is in a block.
  Ack: held
  # Calls per second that one client may make for proofs, barriers and membership.
  QueryRate: 2000
