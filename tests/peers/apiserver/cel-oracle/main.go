// cel-oracle says what an expression means to cel-go with Kubernetes' libraries. It reads and writes one JSON
// object on each line.
//
//	cel-oracle evaluate     answers each question on standard input
//	cel-oracle suite DIR    lists the cases of the CEL specification's conformance suite
package main

import (
	"encoding/json"
	"errors"
	"io"
	"log"
	"math"
	"os"
	"strconv"
	"time"
	_ "time/tzdata"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/common/types/traits"
	kubejson "k8s.io/apimachinery/pkg/util/json"
	kubecel "k8s.io/apiserver/pkg/cel"
	"k8s.io/apiserver/pkg/cel/environment"
)

type object = map[string]any

type question struct {
	Source    string
	Arguments string
	Now       int64
}

func main() {
	base := environment.MustBaseEnvSet(environment.DefaultCompatibilityVersion()).StoredExpressionsEnv()
	env, err := base.Extend(
		cel.Variable("arguments", cel.MapType(cel.StringType, cel.DynType)),
		cel.Variable("now", cel.TimestampType),
	)
	check(err)
	out := json.NewEncoder(os.Stdout)
	switch {
	case len(os.Args) == 2 && os.Args[1] == "evaluate":
		for in := json.NewDecoder(os.Stdin); ; {
			var asked question
			err := in.Decode(&asked)
			if errors.Is(err, io.EOF) {
				return
			}
			check(err)
			check(out.Encode(answer(env, asked)))
		}
	case len(os.Args) == 3 && os.Args[1] == "suite":
		listSuite(env, os.Args[2], out)
	default:
		log.Fatal("usage: cel-oracle evaluate | cel-oracle suite DIR")
	}
}

// answer has either a value or an error. An expression that Kubernetes' type checker refuses is evaluated
// without it, as CEL allows, and is marked as unchecked.
func answer(env *cel.Env, asked question) object {
	var arguments object
	check(kubejson.Unmarshal([]byte(asked.Arguments), &arguments))
	tree, issues := env.Compile(asked.Source)
	unchecked := issues.Err() != nil
	if unchecked {
		if tree, issues = env.Parse(asked.Source); issues.Err() != nil {
			return object{"error": issues.Err().Error(), "unchecked": true}
		}
	}
	program, err := env.Program(tree)
	if err != nil {
		return object{"error": err.Error(), "unchecked": unchecked}
	}
	value, _, err := program.Eval(object{"arguments": arguments, "now": time.UnixMilli(asked.Now).UTC()})
	if err != nil {
		return object{"error": err.Error(), "unchecked": unchecked}
	}
	return object{"value": describe(value), "unchecked": unchecked}
}

// describe writes a value in the form of toolgate's `Inspection`.
func describe(value ref.Val) any {
	switch value := value.(type) {
	case types.Null:
		return nil
	case types.Bool, types.String:
		return value.Value()
	case types.Int:
		return int64(value)
	case types.Double:
		return object{"double": strconv.FormatUint(math.Float64bits(float64(value)), 16)}
	case types.Timestamp:
		return object{"timestamp": []int64{value.Unix(), int64(value.Nanosecond())}}
	case types.Duration:
		return object{"duration": value.Nanoseconds()}
	case kubecel.IP:
		return object{"ip": value.Addr.String()}
	case kubecel.CIDR:
		return object{"cidr": value.Prefix.String()}
	case kubecel.URL:
		return object{"url": []string{value.Scheme, value.EscapedPath(), value.RawQuery}}
	case *types.Optional:
		if !value.HasValue() {
			return object{"optional": []any{}}
		}
		return object{"optional": []any{describe(value.GetValue())}}
	case traits.Mapper:
		entries := object{}
		for keys := value.Iterator(); keys.HasNext() == types.True; {
			key := keys.Next()
			name, isText := key.(types.String)
			if !isText {
				return object{"other": "map"}
			}
			entries[string(name)] = describe(value.Get(key))
		}
		return object{"map": entries}
	case traits.Lister:
		items := []any{}
		for each := value.Iterator(); each.HasNext() == types.True; {
			items = append(items, describe(each.Next()))
		}
		return items
	}
	return object{"other": value.Type().TypeName()}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
