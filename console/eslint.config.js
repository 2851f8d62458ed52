const mistakes = [
  "array-callback-return", "eqeqeq", "no-cond-assign", "no-constant-binary-expression", "no-dupe-else-if",
  "no-dupe-keys", "no-duplicate-imports", "no-empty", "no-eval", "no-fallthrough", "no-implied-eval",
  "no-new-func", "no-self-compare", "no-shadow", "no-unreachable", "no-unsafe-finally",
  "no-unsafe-optional-chaining", "no-unused-vars", "no-useless-escape", "no-var", "prefer-const",
];
const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe", "srcdoc"];

export default [
  { rules: Object.fromEntries(mistakes.map((rule) => [rule, "error"])) },
  {
    files: ["assets/*.js"],
    rules: {
      "no-restricted-properties": [
        "error",
        ...markup.map((property) => ({ property, message: "Data is text. Build elements with dom.js." })),
      ],
    },
  },
];
