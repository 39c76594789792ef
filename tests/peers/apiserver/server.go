// The API server proper, which can be replaced while etcd and the fronts stay.

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"k8s.io/apiextensions-apiserver/pkg/client/clientset/clientset"
	servertesting "k8s.io/apiextensions-apiserver/pkg/cmd/server/testing"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
	"k8s.io/client-go/util/cert"
	"k8s.io/klog/v2"
)

type server struct {
	flags     []string
	cert, key []byte // For 127.0.0.1; cert ends with its CA.
	token     string // What the fronts ask of clients.
	running   atomic.Pointer[instance]
}

type instance struct {
	url       *url.URL
	transport http.RoundTripper
	client    *clientset.Clientset
	stop      func()
}

func startServer(dir, etcdURL string) (*server, error) {
	logFile, err := os.Create(filepath.Join(dir, "apiserver.log"))
	if err != nil {
		return nil, err
	}
	log.SetOutput(logFile)
	klog.SetSlogLogger(slog.Default())

	s := &server{token: rand.Text()}
	if s.cert, s.key, err = cert.GenerateSelfSignedCertKey("127.0.0.1", nil, nil); err != nil {
		return nil, err
	}
	// The server expects a kube-apiserver to delegate to. Its own loopback token never needs one.
	stub := httptest.NewServer(http.NotFoundHandler())
	stubConfig := filepath.Join(dir, "stub.kubeconfig")
	// Without a certificate it would look for one in Go's module cache, which may be gone.
	certFile, keyFile := filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key")
	if err := errors.Join(
		writeKubeconfig(stubConfig, stub.URL, nil, ""),
		os.WriteFile(certFile, s.cert, 0o600),
		os.WriteFile(keyFile, s.key, 0o600),
		os.Setenv("TMPDIR", dir),
	); err != nil {
		return nil, err
	}
	s.flags = []string{
		"--etcd-servers=" + etcdURL,
		"--etcd-prefix=" + keyPrefix,
		"--etcd-compaction-interval=0",
		"--tls-cert-file=" + certFile,
		"--tls-private-key-file=" + keyFile,
		"--kubeconfig=" + stubConfig,
		"--authentication-kubeconfig=" + stubConfig,
		"--authorization-kubeconfig=" + stubConfig,
		"--authentication-skip-lookup",
		"--enable-priority-and-fairness=false",
		"--max-requests-inflight=0",
		"--max-mutating-requests-inflight=0",
		"--disable-admission-plugins=NamespaceLifecycle,MutatingAdmissionWebhook," +
			"ValidatingAdmissionWebhook,ValidatingAdmissionPolicy,MutatingAdmissionPolicy",
	}
	return s, s.start()
}

// start returns once the new instance is healthy and the fronts use it.
func (s *server) start() error {
	started, err := servertesting.StartTestServer(logger{}, nil, s.flags, nil)
	if err != nil {
		return err
	}
	next := &instance{stop: started.TearDownFn}
	if next.url, err = url.Parse(started.ClientConfig.Host); err != nil {
		return err
	}
	if next.transport, err = rest.TransportFor(started.ClientConfig); err != nil {
		return err
	}
	if next.client, err = clientset.NewForConfig(started.ClientConfig); err != nil {
		return err
	}
	s.running.Store(next)
	return nil
}

// catchUp waits until the watch cache of the object's kind has reached a revision.
func (s *server) catchUp(object metav1.PartialObjectMetadata, plural string, revision int64) error {
	backend := s.running.Load()
	if backend == nil {
		return errors.New("the API server is not running")
	}
	return wait.PollUntilContextTimeout(context.Background(), 50*time.Millisecond, 5*time.Minute, true,
		func(ctx context.Context) (bool, error) {
			err := backend.client.Discovery().RESTClient().Get().
				AbsPath("/apis", object.APIVersion, "namespaces", object.Namespace, plural, object.Name).
				Param("resourceVersion", fmt.Sprint(revision)).Do(ctx).Error()
			if apierrors.IsTimeout(err) || apierrors.IsTooManyRequests(err) {
				return false, nil
			}
			return true, err
		})
}

// detach keeps new requests from the running instance, and returns what stops it.
func (s *server) detach() (stop func()) {
	if old := s.running.Swap(nil); old != nil {
		return old.stop
	}
	return func() {}
}

func writeKubeconfig(file, address string, ca []byte, token string) error {
	return clientcmd.WriteToFile(clientcmdapi.Config{
		Clusters:       map[string]*clientcmdapi.Cluster{"test": {Server: address, CertificateAuthorityData: ca}},
		AuthInfos:      map[string]*clientcmdapi.AuthInfo{"test": {Token: token}},
		Contexts:       map[string]*clientcmdapi.Context{"test": {Cluster: "test", AuthInfo: "test"}},
		CurrentContext: "test",
	}, file)
}

// logger stands in for the testing.T that StartTestServer expects.
type logger struct{}

func (logger) Logf(format string, args ...any)   { log.Printf(format, args...) }
func (logger) Errorf(format string, args ...any) { log.Printf(format, args...) }
func (logger) Fatalf(format string, args ...any) { log.Panicf(format, args...) }
