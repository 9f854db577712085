// Package participation serves Fabric's channel participation API, which osnadmin speaks, and the request of "rcanopus resume".
package participation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/configname"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

const (
	basePath     = "/participation/v1/"
	channelsPath = basePath + "channels"
	// updateTimeout is how long a config update may take to reach the ledger.
	updateTimeout = time.Minute
)

var logger = flogging.MustGetLogger("orderer.participation")

type api struct {
	registry     *channels.Registry
	maxBodyBytes int
}

// NewHandler returns the API over a registry. An upload may have maxBodyBytes.
func NewHandler(registry *channels.Registry, maxBodyBytes int) http.Handler {
	a := &api{registry: registry, maxBodyBytes: maxBodyBytes}
	mux := http.NewServeMux()
	mux.Handle("GET "+basePath+"{$}", http.RedirectHandler(channelsPath, http.StatusFound))
	mux.Handle(channelsPath, methods{http.MethodGet: a.list, http.MethodPost: a.join, http.MethodPut: a.update})
	mux.Handle(channelsPath+"/{channel}", methods{http.MethodGet: a.show, http.MethodDelete: a.remove})
	mux.Handle(channelsPath+"/{channel}/blocks/{block}", methods{http.MethodGet: a.fetch})
	mux.Handle(resumePath, methods{http.MethodPost: a.resume})
	return mux
}

type link struct {
	Name string `json:"name"`
	URL  string `json:"url"`
}

type listing struct {
	SystemChannel *link  `json:"systemChannel"`
	Channels      []link `json:"channels"`
}

type info struct {
	link
	ConsensusRelation channels.Relation `json:"consensusRelation"`
	Status            channels.Status   `json:"status"`
	Height            uint64            `json:"height"`
}

func writeJSON[T listing | info | map[string]string](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	if err := json.NewEncoder(w).Encode(body); err != nil {
		logger.Debugf("The client missed its answer: %v", err)
	}
}

func linkTo(channel *channels.Channel) link {
	return link{Name: channel.Name, URL: channelsPath + "/" + channel.Name}
}

func writeInfo(w http.ResponseWriter, status int, channel *channels.Channel) {
	body := info{link: linkTo(channel), ConsensusRelation: channel.Relation(), Status: channel.Status}
	if stored := channel.Stored(); stored != nil {
		body.Height = stored.Height()
	}
	if status == http.StatusCreated {
		w.Header().Set("Location", body.URL)
	}
	writeJSON(w, status, body)
}

func (a *api) list(w http.ResponseWriter, _ *http.Request) error {
	var body listing
	for _, channel := range a.registry.List() {
		body.Channels = append(body.Channels, linkTo(channel))
	}
	writeJSON(w, http.StatusOK, body)
	return nil
}

func (a *api) find(name string) (*channels.Channel, error) {
	if err := configname.CheckChannel(name); err != nil {
		return nil, err
	}
	if channel := a.registry.Get(name); channel != nil {
		return channel, nil
	}
	return nil, channels.ErrNotFound
}

func (a *api) show(w http.ResponseWriter, r *http.Request) error {
	channel, err := a.find(r.PathValue("channel"))
	if err != nil {
		return err
	}
	writeInfo(w, http.StatusOK, channel)
	return nil
}

func (a *api) join(w http.ResponseWriter, r *http.Request) error {
	block, err := a.upload(w, r, "config-block")
	if err != nil {
		return err
	}
	channel, err := a.registry.Join(block)
	if err != nil {
		return fmt.Errorf("cannot join: %w", err)
	}
	writeInfo(w, http.StatusCreated, channel)
	return nil
}

func (a *api) update(w http.ResponseWriter, r *http.Request) error {
	raw, err := a.upload(w, r, "config-update-envelope")
	if err != nil {
		return err
	}
	envelope, err := message.ParseEnvelope(raw)
	if err == nil && envelope.Header.Type != int32(common.HeaderType_CONFIG_UPDATE) {
		err = fmt.Errorf("its header type is %s, not CONFIG_UPDATE", common.HeaderType(envelope.Header.Type))
	}
	if err != nil {
		return fmt.Errorf("invalid config update envelope: %w", err)
	}
	channel, err := a.find(envelope.Header.ChannelId)
	if errors.Is(err, channels.ErrNotFound) {
		return statusError{http.StatusMethodNotAllowed, fmt.Errorf("cannot update: %w", err)}
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), updateTimeout)
	defer cancel()
	if err := a.registry.Update(ctx, channel, &envelope); err != nil {
		if ctx.Err() != nil {
			err = fmt.Errorf("%w; the update may yet be committed, so fetch the config before you send it again", err)
		}
		return fmt.Errorf("cannot update: %w", err)
	}
	writeInfo(w, http.StatusCreated, channel)
	return nil
}

func (a *api) remove(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("channel")
	if err := configname.CheckChannel(name); err != nil {
		return err
	}
	if r.URL.Query().Get("force") != "true" {
		if err := a.registry.CheckRemoval(r.Context(), name); err != nil {
			return statusError{http.StatusConflict, fmt.Errorf("cannot remove: %w; keep it running until its log says that it has finished leaving, "+
				"or, if the members are gone for good, send DELETE to %s/%s?force=true", err, channelsPath, name)}
		}
	}
	if err := a.registry.Remove(name); err != nil {
		return fmt.Errorf("cannot remove: %w", err)
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (a *api) fetch(w http.ResponseWriter, r *http.Request) error {
	which := r.PathValue("block")
	number, err := strconv.ParseUint(which, 10, 64)
	if err != nil && !slices.Contains([]string{"oldest", "newest", "config"}, which) {
		return fmt.Errorf("%.40q names no block; write oldest, newest, config or a number", which)
	}
	channel, err := a.find(r.PathValue("channel"))
	if err != nil {
		return err
	}
	stored := channel.Stored()
	if stored == nil {
		return channels.Unavailable(channel.Chain.WaitReady())
	}
	newest := stored.Height() - 1
	switch {
	case which == "newest":
		number = newest
	case which == "config":
		var block *common.Block
		if block, err = stored.Block(newest); err == nil {
			number, _, err = chain.ReadMetadata(block)
		}
	case number > newest:
		return statusError{http.StatusNotFound, fmt.Errorf("there is no block %d; the newest is %d", number, newest)}
	}
	var raw []byte
	if err == nil {
		raw, err = stored.RawBlock(number)
	}
	if err != nil {
		return fmt.Errorf("%w to read the block: %w", channels.ErrInternal, err)
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	if _, err := w.Write(raw); err != nil {
		logger.Debugf("The client missed its block: %v", err)
	}
	return nil
}
