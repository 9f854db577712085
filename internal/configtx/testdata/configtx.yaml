# The folders and certificates are made by the tests.
Organizations:
  - &Orderer1
    Name: FirstOrderers
    ID: Orderer1MSP
    MSPDir: orderer1
    OrdererEndpoints:
      - orderers.first.example:443
    Policies:
      Readers: &member {Type: Signature, Rule: "OR('Orderer1MSP.member')"}
      Writers: *member
      Admins: {Type: Signature, Rule: "OR('Orderer1MSP.admin')"}
  - &Org1
    Name: Org1
    ID: Org1MSP
    MSPDir: org1
    MSPType: bccsp
    SkipAsForeign: false
    AnchorPeers:
      - Host: peer0.org1.example
        Port: 7051
    Policies: &Org1Policies
      Readers: {Type: Signature, Rule: "OR('Org1MSP.admin', 'Org1MSP.peer', 'Org1MSP.client')"}
      Writers: {Type: Signature, Rule: "OR('Org1MSP.admin', 'Org1MSP.client')"}
      Admins: {Type: Signature, Rule: "OR('Org1MSP.member')"}
      Endorsement:
        Type: Signature
        Rule: "OutOf(2, 'Org1MSP.peer', AND('Org1MSP.admin', Or('Org1MSP.client', 'Orderer1MSP.orderer')), 'Org1MSP.member')"

Channel: &Channel
  Policies: &Policies
    Readers: {Type: ImplicitMeta, Rule: ANY Readers}
    Writers: {Type: ImplicitMeta, Rule: ANY Writers}
    Admins: {Type: ImplicitMeta, Rule: MAJORITY Admins}
  Capabilities:
    V3_0: true

Profiles:
  Trade:
    <<: *Channel
    Consortium: Traders
    Application:
      Capabilities: {V2_5: true, V2_0: false}
      ACLs:
        qscc/GetChainInfo: /Channel/Application/Writers
      Policies:
        <<: *Policies
        Endorsement: {Type: ImplicitMeta, Rule: ALL Endorsement}
      Organizations:
        - <<: *Org1
          Policies:
            <<: *Org1Policies
            Admins: {Type: Signature, Rule: "OR('Org1MSP.admin')"}
    Orderer:
      Capabilities: {V2_0: true}
      BatchTimeout: 1500ms
      BatchSize:
        MaxMessageCount: 20
        AbsoluteMaxBytes: 99 MB
      Policies:
        <<: *Policies
        BlockValidation: {Type: ImplicitMeta, Rule: ANY Writers}
      Organizations:
        - *Orderer1
      OrdererType: rcanopus
      RCanopus:
        Tuning:
          BatchInterval: 50ms
          pending-bytes: 8 MB
        Groups:
          - Name: europe
            Path: eu
            Superleaves:
              - Name: first
                MSPID: Orderer1MSP
                Nodes:
                  - Name: first-1
                    Address: one.first.example:7050
                    Identity: bg1-sl1-n1.pem
