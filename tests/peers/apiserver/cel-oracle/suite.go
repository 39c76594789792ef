// Reads the conformance suite from the files of the module cel.dev/expr.

package main

import (
	"encoding/json"
	"os"
	"path/filepath"

	"cel.dev/expr/conformance/test"
	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/ast"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"
)

// emptyMessages reads every embedded message as an empty one, which saves compiling the suite's test types.
type emptyMessages struct{ *protoregistry.Types }

func (emptyMessages) FindMessageByURL(string) (protoreflect.MessageType, error) {
	return (&emptypb.Empty{}).ProtoReflect().Type(), nil
}

func listSuite(env *cel.Env, folder string, out *json.Encoder) {
	paths, err := filepath.Glob(filepath.Join(folder, "*.textproto"))
	check(err)
	reader := prototext.UnmarshalOptions{DiscardUnknown: true, Resolver: emptyMessages{}}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		check(err)
		var file test.SimpleTestFile
		check(reader.Unmarshal(text, &file))
		for _, section := range file.Section {
			for _, one := range section.Test {
				check(out.Encode(object{
					"name":    file.Name + "/" + section.Name + "/" + one.Name,
					"source":  one.Expr,
					"foreign": needsOwnEnvironment(env, one),
				}))
			}
		}
	}
}

// needsOwnEnvironment tells whether a case declares its own variables, functions or namespace, or builds a
// protobuf message. A condition can do none of these.
func needsOwnEnvironment(env *cel.Env, one *test.SimpleTest) bool {
	if len(one.Bindings) > 0 || len(one.TypeEnv) > 0 || one.Container != "" {
		return true
	}
	tree, issues := env.Parse(one.Expr)
	return issues.Err() == nil &&
		len(ast.MatchDescendants(ast.NavigateAST(tree.NativeRep()), ast.KindMatcher(ast.StructKind))) > 0
}
