// Package statuspage serves a read-only view of the node's channels: as JSON, and as a page that draws it.
package statuspage

import (
	"embed"
	"encoding/json"
	"net/http"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/internal/status"
)

// policy lets the page load its own files, and nothing else.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

//go:embed assets
var assets embed.FS

var logger = flogging.MustGetLogger("orderer.operations")

// Paths lists what the handler serves.
var Paths = []string{"/status", "/status.css", "/status.js", status.Path}

// NewHandler serves Paths.
func NewHandler(source Source) http.Handler {
	mux := http.NewServeMux()
	for path, file := range map[string]string{"/status": "status.html", "/status.css": "status.css", "/status.js": "status.js"} {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, "assets/"+file) })
	}
	mux.HandleFunc("GET "+status.Path, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if err := json.NewEncoder(w).Encode(source.report(time.Now())); err != nil {
			logger.Debugf("The client missed its status: %v", err)
		}
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}
