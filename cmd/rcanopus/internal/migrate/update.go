package migrate

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/msp"
)

// Admin is an administrator of an orderer organisation, who signs and sends a step's config update.
type Admin struct {
	Signer *msp.Signer
	// UpdateFile, if set, holds the update with the signatures that it has so far. It is made if it is missing.
	UpdateFile string
}

func (a Admin) checkMember(config *channelconfig.Config) error {
	if config.OrdererOrg(a.Signer.MSPID()) == nil {
		return fmt.Errorf("%q is not an orderer organisation of the channel, and maintenance mode lets in no other; give an orderer administrator's --msp-id and --msp", a.Signer.MSPID())
	}
	probe := msp.SignedData{Identity: a.Signer.Serialize(), Message: []byte("\x00rcanopus migration probe")}
	var err error
	if probe.Signature, err = a.Signer.Sign(probe.Message); err != nil {
		return err
	}
	for _, policy := range []string{"/Channel/Orderer/Readers", "/Channel/Orderer/Writers"} {
		if err := config.Policy(policy).Evaluate(probe); err != nil {
			return fmt.Errorf("you do not meet %s, so maintenance mode would shut you out: %w; check --msp-id and --msp", policy, err)
		}
	}
	return nil
}

// draft returns the unsigned update from one config to the next, and the config that it leads to.
func draft(current *channelconfig.Config, next *common.Config) (*configfile.Update, *channelconfig.Config, error) {
	update, err := configfile.NewUpdate(current, next)
	if err != nil {
		return nil, nil, err
	}
	result, err := current.Preview(update.ConfigUpdate)
	return update, result, err
}

// approve adds the administrator's signature to the update from one config to
// the next. Unless this is a dry run, it fails while the signatures do not suffice.
func (r Run) approve(admin Admin, current *channelconfig.Config, next *common.Config) (*configfile.Update, error) {
	if err := admin.checkMember(current); err != nil {
		return nil, err
	}
	update, _, err := draft(current, next)
	if err != nil {
		return nil, err
	}
	if update, err = admin.signedSoFar(update); err != nil {
		return nil, err
	}
	if err := update.Sign(admin.Signer); err != nil {
		return nil, err
	}
	if admin.UpdateFile != "" && !r.DryRun {
		if err := admin.save(update); err != nil {
			return nil, err
		}
	}
	unmet, err := current.UnmetPolicies(update.ConfigUpdateEnvelope)
	switch {
	case err != nil || len(unmet) == 0:
		return update, err
	case r.DryRun:
		r.say("To meet %q, the update will need more administrators' signatures; gather them with --update FILE.", unmet)
		return update, nil
	case admin.UpdateFile == "":
		return nil, fmt.Errorf("your signature alone does not meet %q; add --update FILE, and have more administrators run this command on that file", unmet)
	}
	return nil, fmt.Errorf("%q has your signature, %d in all, which do not meet %q yet; have more administrators run this command on that file",
		admin.UpdateFile, len(update.Signatures), unmet)
}

// signedSoFar returns the file's copy of an update, so that nobody signs what they did not ask for.
func (a Admin) signedSoFar(wanted *configfile.Update) (*configfile.Update, error) {
	if _, err := os.Stat(a.UpdateFile); a.UpdateFile == "" || errors.Is(err, fs.ErrNotExist) {
		return wanted, nil
	}
	found, err := configfile.ReadUpdate(a.UpdateFile)
	if err != nil {
		return nil, err
	}
	// Equal updates need not have equal bytes.
	var ours, theirs common.ConfigUpdate
	if proto.Unmarshal(wanted.ConfigUpdate, &ours) != nil || proto.Unmarshal(found.ConfigUpdate, &theirs) != nil || !proto.Equal(&ours, &theirs) {
		return nil, fmt.Errorf("%q holds another update than this step makes now, and was left unchanged; "+
			"give each step a new --update file, and every administrator the same topology and --protocol", a.UpdateFile)
	}
	return found, nil
}

func (a Admin) save(update *configfile.Update) error {
	wrapped, err := update.Envelope()
	if err != nil {
		return err
	}
	return configfile.Write(a.UpdateFile, wrapped, true)
}

// configTransaction does what an orderer does with an update that it is sent.
func (a Admin) configTransaction(current *channelconfig.Config, update *configfile.Update) ([]byte, error) {
	request, err := update.SignedEnvelope(a.Signer)
	if err != nil {
		return nil, err
	}
	transaction, _, err := current.ProposeUpdate(request, a.Signer, time.Now())
	return transaction, err
}
