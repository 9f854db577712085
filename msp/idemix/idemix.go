// Package idemix lets package channelconfig check the members of Idemix organisations,
// through the library that Fabric uses. Import it for that effect:
//
//	import _ "github.com/rcanopus/rcanopus/msp/idemix"
//
// The library brings Fabric's kind of logging: it reads FABRIC_LOGGING_SPEC,
// and takes over gRPC's log until the program calls grpclog.SetLoggerV2.
package idemix

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log"
	"slices"

	library "github.com/IBM/idemix"
	scheme "github.com/IBM/idemix/bccsp/schemes/dlog/crypto"
	"github.com/IBM/idemix/idemixmsp"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/protoadapt"

	"github.com/rcanopus/rcanopus/internal/msprules"
)

func init() {
	// It would write 4 KiB of numbers to the log for each bad proof.
	scheme.SetLogger(log.New(io.Discard, "", 0))
	msprules.RegisterIdemix(open)
}

// guarded runs the library, which panics at some malformed input and quotes input in its errors.
func guarded(fault string, call func() error) (err error) {
	defer func() {
		if recover() != nil {
			err = errors.New(fault)
		}
	}()
	if err := call(); err != nil {
		return fmt.Errorf("%s (%.200q)", fault, err.Error())
	}
	return nil
}

func open(config []byte) (msprules.Issuer, error) {
	// The version bears only on principals, which package msprules judges.
	issuer, err := library.NewIdemixMsp(library.MSPv1_3)
	if err != nil {
		return nil, err
	}
	err = guarded("its keys cannot be used; give those of an Idemix issuer on curve FP256BN_AMCL", func() error {
		return issuer.Setup(&mspproto.MSPConfig{Type: int32(library.IDEMIX), Config: config})
	})
	if err != nil {
		return nil, err
	}
	return func(serialized []byte) (pseudonym *msprules.Pseudonym, err error) {
		err = guarded("the signer's identity is not an Idemix identity, and its MSP has no others", func() error {
			pseudonym, err = read(issuer, serialized)
			return err
		})
		return pseudonym, err
	}, nil
}

func read(issuer library.MSP, serialized []byte) (*msprules.Pseudonym, error) {
	identity, err := issuer.DeserializeIdentity(serialized)
	if err != nil {
		return nil, err
	}
	plain, err := identity.Serialize()
	if err != nil {
		return nil, err
	}
	disclosed := identity.(*library.Idemixidentity)
	key := []byte(identity.GetIdentifier().Id)
	return &msprules.Pseudonym{
		Key: key, Serialized: plain, Unit: disclosed.OU.OrganizationalUnitIdentifier, Admin: disclosed.Role.Role == mspproto.MSPRole_ADMIN,
		Invalid: guarded("the Idemix identity does not prove a credential from the organisation's issuer; enrol with that issuer", func() error {
			if err := checkProofIsFor(key, plain); err != nil {
				return err
			}
			return identity.Validate()
		}),
		Verify: func(message, signature []byte) error {
			return guarded("the signature does not match the message and the signer's pseudonym", func() error { return identity.Verify(message, signature) })
		},
	}, nil
}

// checkProofIsFor ties an identity's proof of a credential to the pseudonym that signs.
func checkProofIsFor(key, serialized []byte) error {
	var (
		outer mspproto.SerializedIdentity
		inner idemixmsp.SerializedIdemixIdentity
		proof scheme.Signature
	)
	if proto.Unmarshal(serialized, &outer) != nil || proto.Unmarshal(outer.IdBytes, protoadapt.MessageV2Of(&inner)) != nil ||
		proto.Unmarshal(inner.Proof, protoadapt.MessageV2Of(&proof)) != nil {
		return errors.New("the proof is damaged")
	}
	if !bytes.Equal(slices.Concat(proof.GetNym().GetX(), proof.GetNym().GetY()), key) {
		return errors.New("the proof is for another pseudonym")
	}
	return nil
}
