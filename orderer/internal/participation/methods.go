package participation

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
)

// methods serves one path. A handler that returns an error has written nothing.
type methods map[string]func(http.ResponseWriter, *http.Request) error

// methodOrder is the order of Fabric's Allow headers.
var methodOrder = []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete}

// statusError sets the HTTP status of an error.
type statusError struct {
	status int
	error
}

func (m methods) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var err error
	switch serve := m[r.Method]; {
	case serve == nil:
		allowed := slices.SortedFunc(maps.Keys(m), func(a, b string) int { return slices.Index(methodOrder, a) - slices.Index(methodOrder, b) })
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		err = statusError{http.StatusMethodNotAllowed, fmt.Errorf("invalid request method: %.20q", r.Method)}
	case !acceptsJSON(r.Header.Get("Accept")):
		err = statusError{http.StatusNotAcceptable, errors.New("the answer is application/json; allow that in the Accept header")}
	default:
		w.Header().Set("Cache-Control", "no-store")
		err = serve(w, r)
	}
	if err == nil {
		return
	}
	if r.Method != http.MethodGet {
		logger.Warnf("Refusing %.20q from %s: %.4096q", r.Method, r.RemoteAddr, err)
	}
	if errors.Is(err, channels.ErrExists) {
		w.Header().Set("Allow", "GET, DELETE")
	}
	writeJSON(w, statusOf(err), map[string]string{"error": err.Error()})
}

func acceptsJSON(accept string) bool {
	return accept == "" || strings.Contains(accept, "application/json") || strings.Contains(accept, "application/*") || strings.Contains(accept, "*/*")
}

func statusOf(err error) int {
	var given statusError
	switch {
	case errors.As(err, &given):
		return given.status
	case errors.Is(err, channels.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, channels.ErrExists):
		return http.StatusMethodNotAllowed
	case errors.Is(err, channels.ErrRemoving):
		return http.StatusConflict
	case errors.Is(err, channels.ErrInternal):
		return http.StatusInternalServerError
	case errors.Is(err, chain.ErrUnavailable):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}
