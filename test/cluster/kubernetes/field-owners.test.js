import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import {
  FIELD_MANAGER,
  pullPolicyOwners,
  releasePatch,
} from '../../../dist/cluster/kubernetes/field-owners.js';
import { holds } from '../../rig/properties.js';

const withContainer = (container) => ({
  spec: { template: { spec: { containers: [{ name: 'main', ...container }] } } },
});
const POLICY = { imagePullPolicy: 'IfNotPresent' };
const entry = (manager, field = 'f:imagePullPolicy', label = 'f:app') => ({
  manager,
  fieldsV1: {
    'f:metadata': { 'f:labels': { [label]: {} } },
    'f:spec': { 'f:template': { 'f:spec': { 'f:containers': { 'k:{"name":"main"}': { [field]: {} } } } } },
  },
});
const ours = entry(FIELD_MANAGER, undefined, 'f:autoregistry/build-1');
const object = (managedFields, applied) => ({
  ...withContainer(POLICY),
  metadata: {
    managedFields,
    annotations: applied && {
      'kubectl.kubernetes.io/last-applied-configuration': JSON.stringify(withContainer(applied)),
    },
  },
});

t.test('a policy is undeclared only if no tool would set it again', async (t) => {
  for (const [title, given, isUndeclared] of [
    ['a chart that has it', object([entry('helm')]), false],
    ['a chart that lacks it', object([entry('helm', 'f:image')]), true],
    ['an applied manifest that has it', object([entry('kubectl-client-side-apply')], POLICY), false],
    ['an applied manifest that lacks it', object([entry('kubectl-client-side-apply')], {}), true],
    ['kubectl create', object([entry('kubectl-create')]), true],
    ["a user of Flux's manager", object([entry(FIELD_MANAGER)]), false],
    ['no records', object(undefined), false],
  ])
    t.same(
      pullPolicyOwners(given),
      { undeclared: isUndeclared ? ['containers/main'] : [], areOurs: false },
      title,
    );
});

t.test('releasing takes away our claim, and no other', async (t) => {
  const patched = object([entry('helm', 'f:image'), ours, entry('other')]);
  const { managedFields } = releasePatch(patched).metadata;
  t.same([pullPolicyOwners(patched).areOurs, pullPolicyOwners(object(managedFields)).areOurs], [true, false]);
  t.same([managedFields[0], managedFields[2]], [entry('helm', 'f:image'), entry('other')]);
  t.same(managedFields[1].fieldsV1['f:metadata'], ours.fieldsV1['f:metadata']);
});

holds(
  t,
  'whatever the records hold, they are read, and kept unless they are ours',
  [fc.array(fc.jsonValue())],
  (junk) => {
    const entries = junk.flatMap((value) => [
      value,
      { manager: 'helm', fieldsV1: { 'f:spec': { 'f:template': { 'f:spec': { 'f:volumes': value } } } } },
    ]);
    assert.equal(pullPolicyOwners(object(entries)).areOurs, false);
    assert.deepEqual(releasePatch(object(entries)).metadata.managedFields, entries);
  },
);
