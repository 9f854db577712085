package participation

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
)

// resumePath is no part of Fabric's API.
const resumePath = "/rcanopus/v1/channels/{channel}/resume"

// resume answers 409 if the node waits for nothing.
func (a *api) resume(w http.ResponseWriter, r *http.Request) error {
	channel, err := a.find(r.PathValue("channel"))
	if err != nil {
		return err
	}
	recoverable, ok := channel.Chain.(chain.Recoverable)
	if !ok {
		return channels.Unavailable(cmp.Or(channel.Chain.WaitReady(), errors.New("this channel's consenter cannot be told to resume")))
	}
	awaited, err := recoverable.Resume()
	switch {
	case errors.Is(err, chain.ErrUnavailable):
		return fmt.Errorf("cannot resume: %w", err)
	case err != nil:
		return statusError{http.StatusConflict, err}
	}
	logger.Warnf("Channel %s goes on at the word of the operator at %s; it waited for: %q", channel.Name, r.RemoteAddr, awaited)
	writeJSON(w, http.StatusOK, map[string]string{"awaited": awaited})
	return nil
}
