// A front: a TLS proxy to the API server that fails on command, and adds the roots of discovery.

package main

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	flapAfter  = 400 * time.Millisecond
	retryAfter = time.Second
)

type front struct {
	server                 *server
	watches, reads, writes atomic.Int64

	mu          sync.Mutex
	connections map[net.Conn]struct{}
	paths       map[string]struct{} // Of every read and watch so far.
	refusing    bool
	forbidden   string        // Part of a path; empty forbids nothing.
	stalled     string        // Part of a path; empty stalls nothing.
	frozen      chan struct{} // Nil unless frozen; closed on thaw.
	flapping    bool

	throttling           bool
	throttledPart        string               // Part of "METHOD path".
	toldToWait           map[string]time.Time // When each "METHOD path" last got 429.
	throttled, impatient int
}

func startFront(s *server, kubeconfig string) (*front, error) {
	pair, err := tls.X509KeyPair(s.cert, s.key)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	f := &front{server: s, connections: map[net.Conn]struct{}{}, paths: map[string]struct{}{}}
	proxy := http.Server{Handler: f, ConnState: f.track, TLSConfig: &tls.Config{Certificates: []tls.Certificate{pair}}}
	go proxy.ServeTLS(listener, "", "")
	return f, writeKubeconfig(kubeconfig, "https://"+listener.Addr().String(), s.cert, s.token)
}

func (f *front) obey(command string, args []string, reply answer) error {
	if len(args) > 1 || len(args) == 1 && !slices.Contains([]string{"forbid", "stall", "throttle"}, command) {
		return errUsage
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch command {
	case "cut":
		f.cutLocked()
	case "refuse":
		f.refusing = true
		f.cutLocked()
	case "accept":
		f.refusing = false
	case "freeze":
		if f.frozen == nil {
			f.frozen = make(chan struct{})
		}
	case "thaw":
		if f.frozen != nil {
			close(f.frozen)
			f.frozen = nil
		}
	case "forbid":
		f.forbidden = "/"
		if len(args) == 1 {
			f.forbidden = args[0]
		}
		f.cutLocked()
	case "stall":
		f.stalled = strings.Join(args, "")
	case "flap":
		f.flapping = true
		f.cutLocked()
	case "throttle":
		f.throttling, f.throttledPart = true, strings.Join(args, "")
		f.toldToWait = map[string]time.Time{}
	case "permit":
		f.forbidden, f.stalled = "", ""
		f.flapping, f.throttling = false, false
	case "stats":
		reply["watches"], reply["reads"], reply["writes"] = f.watches.Load(), f.reads.Load(), f.writes.Load()
		reply["throttled"], reply["impatient"] = f.throttled, f.impatient
	case "paths":
		reply["paths"] = slices.Sorted(maps.Keys(f.paths))
	default:
		return errUsage
	}
	return nil
}

// track also does the refusing. The listener stays open, so that nothing else can take its port.
func (f *front) track(connection net.Conn, state http.ConnState) {
	// Below TLS, so that a cut is abrupt and never waits to say goodbye.
	socket := connection.(*tls.Conn).NetConn()
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case state == http.StateNew && f.refusing:
		socket.Close()
	case state == http.StateNew:
		f.connections[socket] = struct{}{}
	case state == http.StateClosed:
		delete(f.connections, socket)
	}
}

func (f *front) cut() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cutLocked()
}

func (f *front) cutLocked() {
	for socket := range f.connections {
		socket.Close()
	}
}

func (f *front) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	watch := r.URL.Query().Get("watch") == "true" || r.URL.Query().Get("watch") == "1"
	if r.Method != http.MethodGet {
		f.writes.Add(1)
	} else if !watch {
		f.reads.Add(1)
	}
	f.mu.Lock()
	if r.Method == http.MethodGet {
		f.paths[r.URL.Path] = struct{}{}
	}
	forbidden := f.forbidden != "" && strings.Contains(r.URL.Path, f.forbidden)
	stalled := f.stalled != "" && r.Method != http.MethodGet && strings.Contains(r.URL.Path, f.stalled)
	flapping := f.flapping && watch
	throttled := f.throttleLocked(r.Method + " " + r.URL.Path)
	f.mu.Unlock()

	switch backend := f.server.running.Load(); {
	case r.Header.Get("Authorization") != "Bearer "+f.server.token:
		fail(w, http.StatusUnauthorized, metav1.StatusReasonUnauthorized, "Unauthorized")
	case forbidden:
		message := fmt.Sprintf(`forbidden: User "test" cannot %s %s`, r.Method, r.URL.Path)
		fail(w, http.StatusForbidden, metav1.StatusReasonForbidden, message)
	case throttled:
		// As API Priority and Fairness answers: the wait is only in the header, and the body is no Status.
		w.Header().Set("Retry-After", fmt.Sprint(retryAfter.Seconds()))
		http.Error(w, "Too many requests, please try again later.", http.StatusTooManyRequests)
	case flapping:
		w.Header().Set("Content-Type", "application/json")
		_ = http.NewResponseController(w).Flush()
		time.Sleep(flapAfter)
		panic(http.ErrAbortHandler)
	case stalled:
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	case backend == nil:
		panic(http.ErrAbortHandler)
	case r.URL.Path == "/api":
		send(w, http.StatusOK, metav1.APIVersions{TypeMeta: kind("APIVersions"), Versions: []string{}})
	case r.URL.Path == "/apis":
		listGroups(w, r, backend)
	default:
		f.forward(w, r, backend, watch)
	}
}

// throttleLocked says whether a request gets 429, and counts it if it does.
func (f *front) throttleLocked(request string) bool {
	if !f.throttling || !strings.Contains(request, f.throttledPart) {
		return false
	}
	f.throttled++
	if time.Since(f.toldToWait[request]) < retryAfter {
		f.impatient++
	}
	f.toldToWait[request] = time.Now()
	return true
}

func (f *front) forward(w http.ResponseWriter, r *http.Request, backend *instance, watch bool) {
	proxy := httputil.ReverseProxy{
		Transport: backend.transport,
		Rewrite: func(request *httputil.ProxyRequest) {
			request.SetURL(backend.url)
			request.Out.Header.Del("Authorization") // The transport adds the instance's own.
		},
	}
	if watch {
		proxy.FlushInterval = -1
		proxy.ModifyResponse = func(response *http.Response) error {
			if response.StatusCode == http.StatusOK {
				f.watches.Add(1)
				response.Body = &watchBody{response.Body, f, r.Context()}
			}
			return nil
		}
	}
	proxy.ServeHTTP(w, r)
}

// watchBody holds what it reads, the end of the stream included, while its front is frozen.
type watchBody struct {
	body    io.ReadCloser
	front   *front
	request context.Context
}

func (b *watchBody) Read(buffer []byte) (int, error) {
	n, err := b.body.Read(buffer)
	b.front.mu.Lock()
	frozen := b.front.frozen
	b.front.mu.Unlock()
	if frozen != nil {
		select {
		case <-frozen:
		case <-b.request.Done():
			return 0, b.request.Err()
		}
	}
	return n, err
}

func (b *watchBody) Close() error {
	b.front.watches.Add(-1)
	return b.body.Close()
}

// listGroups answers /apis, which in a cluster is the aggregator's job.
func listGroups(w http.ResponseWriter, r *http.Request, backend *instance) {
	crds, err := backend.client.ApiextensionsV1().CustomResourceDefinitions().List(r.Context(), metav1.ListOptions{})
	if err != nil {
		fail(w, http.StatusServiceUnavailable, metav1.StatusReasonServiceUnavailable, err.Error())
		return
	}
	versions := map[string][]string{"apiextensions.k8s.io": {"v1"}}
	for _, crd := range crds.Items {
		for _, version := range crd.Spec.Versions {
			if version.Served && !slices.Contains(versions[crd.Spec.Group], version.Name) {
				versions[crd.Spec.Group] = append(versions[crd.Spec.Group], version.Name)
			}
		}
	}
	list := metav1.APIGroupList{TypeMeta: kind("APIGroupList")}
	for _, name := range slices.Sorted(maps.Keys(versions)) {
		group := metav1.APIGroup{Name: name}
		for _, version := range versions[name] {
			group.Versions = append(group.Versions, metav1.GroupVersionForDiscovery{GroupVersion: name + "/" + version, Version: version})
		}
		group.PreferredVersion = group.Versions[0]
		list.Groups = append(list.Groups, group)
	}
	send(w, http.StatusOK, list)
}

func kind(name string) metav1.TypeMeta {
	return metav1.TypeMeta{APIVersion: "v1", Kind: name}
}

func fail(w http.ResponseWriter, code int, reason metav1.StatusReason, message string) {
	send(w, code, metav1.Status{TypeMeta: kind("Status"), Status: metav1.StatusFailure, Code: int32(code), Reason: reason, Message: message})
}

func send(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	json.NewEncoder(w).Encode(body)
}
