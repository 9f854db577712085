# A channel of one node. The test puts this file into a devnet's folder, and adds the topology.
Profiles:
  Founder:
    Capabilities: {V3_0: true}
    Policies: &policies
      Readers: {Type: ImplicitMeta, Rule: ANY Readers}
      Writers: {Type: ImplicitMeta, Rule: ANY Writers}
      Admins: {Type: ImplicitMeta, Rule: MAJORITY Admins}
    Application:
      Capabilities: {V2_5: true}
      Policies:
        <<: *policies
        Endorsement: &endorsement {Type: ImplicitMeta, Rule: MAJORITY Endorsement}
        LifecycleEndorsement: *endorsement
      Organizations:
        - Name: Org1
          ID: Org1MSP
          MSPDir: crypto/peerOrganizations/org1/msp
          Policies:
            Readers: &member {Type: Signature, Rule: "OR('Org1MSP.member')"}
            Writers: *member
            Admins: {Type: Signature, Rule: "OR('Org1MSP.admin')"}
            Endorsement: {Type: Signature, Rule: "OR('Org1MSP.peer')"}
    Orderer:
      OrdererType: rcanopus
      Capabilities: {V2_0: true}
      Policies: *policies
