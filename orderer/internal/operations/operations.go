// Package operations serves Fabric's operations API, and makes the metrics provider.
package operations

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/pprof"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/flogging/httpadmin"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/rcanopus/rcanopus/internal/version"
	"github.com/rcanopus/rcanopus/orderer/internal/statuspage"
)

const maxLogSpecBytes = 64 << 10

var logger = flogging.MustGetLogger("orderer.operations")

// NewHandler serves /healthz, /version, /logspec, the status page and, if asked,
// /metrics. Over TLS the last three need a client certificate.
func NewHandler(health http.Handler, prometheus bool, status statuspage.Source) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/healthz", health)
	mux.HandleFunc("/version", serveVersion)
	mux.Handle("/logspec", requireCertificate(http.MaxBytesHandler(httpadmin.NewSpecHandler(), maxLogSpecBytes)))
	page := requireCertificate(statuspage.NewHandler(status))
	for _, path := range statuspage.Paths {
		mux.Handle(path, page)
	}
	if prometheus {
		mux.Handle("/metrics", requireCertificate(promhttp.Handler()))
	}
	return mux
}

// NewProfileHandler serves Go's profiles under /debug/pprof/.
func NewProfileHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

func requireCertificate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.TLS != nil && len(r.TLS.VerifiedChains) == 0 {
			http.Error(w, "this path needs a client certificate from a CA in Operations.TLS.ClientRootCAs", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func serveVersion(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	body := map[string]string{"CommitSHA": version.Commit(), "Version": version.Version}
	if r.Method != http.MethodGet {
		w.WriteHeader(http.StatusBadRequest)
		body = map[string]string{"Error": fmt.Sprintf("invalid request method: %.20q", r.Method)}
	}
	if err := json.NewEncoder(w).Encode(body); err != nil {
		logger.Debugf("The client missed its answer: %v", err)
	}
}
