// The embedded etcd, and the commands that reach it behind the API server's back.

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/uuid"
)

const keyPrefix = "/registry"

type store struct {
	url    string
	client *clientv3.Client
	etcd   *embed.Etcd
}

func startStore(dir string) (*store, error) {
	return startStoreAt(dir, "127.0.0.1:0")
}

// restart stops etcd under the running API server, and starts it on the same port and data.
func (s *store) restart(whileDown func(data string) error) error {
	dir, address := filepath.Dir(s.etcd.Config().Dir), s.etcd.Clients[0].Addr().String()
	s.etcd.Server.Stop()
	s.etcd.Close()
	if err := whileDown(s.etcd.Config().Dir); err != nil {
		return err
	}
	started, err := startStoreAt(dir, address)
	if err == nil {
		*s = *started
	}
	return err
}

func replaceFolder(target, source string) error {
	if err := os.RemoveAll(target); err != nil {
		return err
	}
	return os.CopyFS(target, os.DirFS(source))
}

func startStoreAt(dir, address string) (*store, error) {
	anyPort := []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	clients := []url.URL{{Scheme: "http", Host: address}}
	config := embed.NewConfig()
	config.Dir = filepath.Join(dir, "etcd")
	config.ListenClientUrls, config.AdvertiseClientUrls = clients, clients
	config.ListenPeerUrls, config.AdvertisePeerUrls = anyPort, anyPort
	config.InitialCluster = config.InitialClusterFromName(config.Name)
	config.EnableGRPCGateway = false
	config.UnsafeNoFsync = true
	config.TickMs, config.ElectionMs = 20, 200           // A lone member need not wait to elect itself.
	config.WatchProgressNotifyInterval = 5 * time.Second // As kubeadm sets it.
	config.LogLevel = "error"
	config.LogOutputs = []string{filepath.Join(dir, "etcd.log")}

	etcd, err := embed.StartEtcd(config)
	if err != nil {
		return nil, err
	}
	select {
	case <-etcd.Server.ReadyNotify():
		return &store{"http://" + etcd.Clients[0].Addr().String(), v3client.New(etcd.Server), etcd}, nil
	case <-time.After(time.Minute):
		return nil, errors.New("not ready after a minute")
	}
}

// compact writes first, so that even a client that had seen everything is left behind.
func (s *store) compact() error {
	put, err := s.client.Put(context.Background(), "/compacted", "")
	if err != nil {
		return err
	}
	_, err = s.client.Compact(context.Background(), put.Header.Revision)
	return err
}

func (s *store) pass(revisions int) error {
	for range revisions {
		if _, err := s.client.Put(context.Background(), "/passed", ""); err != nil {
			return err
		}
	}
	return nil
}

// clone returns the revision of its last write.
func (s *store) clone(object string, count int) (original metav1.PartialObjectMetadata, revision int64, err error) {
	key := path.Join(keyPrefix, object)
	found, err := s.client.Get(context.Background(), key)
	if err != nil {
		return original, 0, err
	}
	if len(found.Kvs) == 0 {
		return original, 0, fmt.Errorf("no object `%s`: name one as GROUP/PLURAL/NAMESPACE/NAME", object)
	}
	stored := found.Kvs[0].Value
	if err := json.Unmarshal(stored, &original); err != nil {
		return original, 0, err
	}
	// One write each: a watcher that resumes within a shared revision would miss the rest of it.
	for i := range count {
		suffix := fmt.Sprintf("-%d", i)
		value := bytes.ReplaceAll(stored, []byte(`"`+original.Name+`"`), []byte(`"`+original.Name+suffix+`"`))
		value = bytes.Replace(value, []byte(original.UID), []byte(uuid.NewUUID()), 1)
		put, err := s.client.Put(context.Background(), key+suffix, string(value))
		if err != nil {
			return original, 0, err
		}
		revision = put.Header.Revision
	}
	return original, revision, nil
}
