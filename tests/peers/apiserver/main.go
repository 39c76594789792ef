// A real Kubernetes API server for tests: the part of kube-apiserver that serves CRDs, over an
// embedded etcd, behind proxies ("fronts") that fail on command. It has no built-in kinds and no
// RBAC, and a namespace need not exist to hold objects.
//
//	apiserver --dir DIR
//
// keeps its data and apiserver.log in DIR, and exits when its standard input closes. Once ready it
// prints one line with the path of a kubeconfig for each front. Their ports never change.
//
//	{"a":"DIR/a.kubeconfig","admin":"DIR/admin.kubeconfig","b":"DIR/b.kubeconfig"}
//
// It then takes one command a line, and answers each with one line once it has taken effect:
// {"ok":true} or {"ok":false,"error":"..."}. FRONT is a or b; admin cannot be made to fail.
//
//	cut FRONT            close its open connections; new ones work
//	refuse FRONT         cut, and close each new connection at once
//	accept FRONT         undo refuse
//	freeze FRONT         silently hold all that watches send; other requests still work
//	thaw FRONT           deliver what was held, in order (cut first to lose it)
//	forbid FRONT [TEXT]  cut, and answer 403 where the path contains TEXT (everywhere without it)
//	stall FRONT TEXT     neither pass on nor answer the writes whose path contains TEXT
//	flap FRONT           cut, and accept each watch, send it nothing, and cut it after 0.4 s
//	throttle FRONT [TEXT]
//	                     answer 429 with Retry-After: 1 where the method or the path contains TEXT
//	                     (everywhere without it); open watches go on
//	permit FRONT         undo forbid, stall, flap and throttle
//	stats FRONT          add to the answer "watches" (open now), and "reads", "writes" and "throttled"
//	                     (so far). "impatient" counts the throttled requests that repeated one too soon
//	paths FRONT          add to the answer "paths": each path that was read or watched so far, sorted
//	restart              stop the API server and start another on the same etcd; cuts every front
//	restart-etcd         stop etcd and start it again, while the API server keeps running
//	backup               restart-etcd, and copy its data while it is down
//	restore              restart with etcd's data as at the last backup, so that revisions go back
//	pass COUNT           raise etcd's revision by COUNT, as writes to other kinds do
//	compact              restart with all history dropped: a watch from any earlier version gets
//	                     410 Gone
//	clone GROUP/PLURAL/NAMESPACE/NAME COUNT
//	                     write COUNT copies of that object straight to etcd, for benchmarks. In copy
//	                     i, from 0, every JSON string equal to NAME becomes NAME-i. Answers once the
//	                     API server serves them all
//
// A deletion in a gap is: refuse a, delete through admin, compact, accept a. As in a real cluster,
// the first list or watch of a kind after a start may get 429 while its cache fills.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
)

type answer map[string]any

type fixture struct {
	store  *store
	server *server
	fronts map[string]*front
}

func main() {
	dir := flag.String("dir", "", "folder for data, kubeconfigs and the log (required)")
	flag.Parse()
	if *dir == "" {
		flag.Usage()
		os.Exit(2)
	}
	// Memory for speed: the server allocates heavily, and shares few cores with what is under test.
	debug.SetGCPercent(200)
	if err := run(*dir); err != nil {
		fmt.Fprintln(os.Stderr, "apiserver:", err)
		os.Exit(1)
	}
}

func run(dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f := fixture{fronts: map[string]*front{}}
	if f.store, err = startStore(dir); err != nil {
		return fmt.Errorf("starting etcd: %w", err)
	}
	if f.server, err = startServer(dir, f.store.url); err != nil {
		return fmt.Errorf("starting the API server: %w", err)
	}
	ready := answer{}
	for _, name := range []string{"admin", "a", "b"} {
		kubeconfig := filepath.Join(dir, name+".kubeconfig")
		if f.fronts[name], err = startFront(f.server, kubeconfig); err != nil {
			return fmt.Errorf("starting front %s: %w", name, err)
		}
		ready[name] = kubeconfig
	}

	out := json.NewEncoder(os.Stdout)
	if err := out.Encode(ready); err != nil {
		return err
	}
	in := bufio.NewScanner(os.Stdin)
	for in.Scan() {
		reply := answer{"ok": true}
		if err := f.obey(strings.Fields(in.Text()), reply); err != nil {
			reply = answer{"ok": false, "error": err.Error()}
		}
		if err := out.Encode(reply); err != nil {
			return err
		}
	}
	return in.Err()
}

var errUsage = errors.New("unknown command or wrong arguments: see tests/peers/apiserver/main.go")

func (f *fixture) obey(words []string, reply answer) error {
	switch {
	case len(words) == 1 && words[0] == "restart":
		return f.restart(func() error { return nil })
	case len(words) == 1 && words[0] == "restart-etcd":
		return f.store.restart(func(string) error { return nil })
	case len(words) == 1 && words[0] == "backup":
		return f.store.restart(func(data string) error { return replaceFolder(data+".backup", data) })
	case len(words) == 1 && words[0] == "restore":
		return f.restart(func() error {
			return f.store.restart(func(data string) error { return replaceFolder(data, data+".backup") })
		})
	case len(words) == 1 && words[0] == "compact":
		// The watch cache has a history of its own, which only a restart drops.
		return f.restart(f.store.compact)
	case len(words) == 2 && words[0] == "pass":
		count, err := strconv.Atoi(words[1])
		if err != nil {
			return err
		}
		return f.store.pass(count)
	case len(words) == 3 && words[0] == "clone":
		count, err := strconv.Atoi(words[2])
		if err != nil {
			return err
		}
		original, revision, err := f.store.clone(words[1], count)
		if err != nil {
			return err
		}
		return f.server.catchUp(original, strings.Split(words[1], "/")[1], revision)
	case len(words) >= 2 && (words[1] == "a" || words[1] == "b"):
		return f.fronts[words[1]].obey(words[0], words[2:], reply)
	}
	return errUsage
}

func (f *fixture) restart(whileDown func() error) error {
	stop := f.server.detach()
	for _, front := range f.fronts {
		front.cut()
	}
	stop()
	return errors.Join(whileDown(), f.server.start())
}
