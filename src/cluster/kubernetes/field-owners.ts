// Kubernetes records which tool has set each field, and Helm 4 fails on a field of its chart that another tool holds.
// This file reads those records for the pull policies in a pod template.
import { parseJson } from '../../base/oci/manifest.js';

/**
 * Flux removes fields that kubectl's field managers own, which would undo a restart. It leaves the fields of this
 * manager alone.
 */
export const FIELD_MANAGER = 'flux-client-side-apply';

export interface PullPolicyOwners {
  /** As `LIST/NAME`, the containers and volumes whose policy no manifest would set again. */
  undeclared: string[];
  /** A restart of ours has set a policy, and is still recorded as its owner. */
  areOurs: boolean;
}

type Fields = Record<string, unknown>;

const LAST_APPLIED = 'kubectl.kubernetes.io/last-applied-configuration';
/** They also own what Kubernetes filled in for them. What they would apply again is in `LAST_APPLIED`. */
const KUBECTL_MANAGERS: unknown[] = ['kubectl-create', 'kubectl-client-side-apply'];
const POLICY_PATHS = {
  containers: ['imagePullPolicy'],
  initContainers: ['imagePullPolicy'],
  volumes: ['image', 'pullPolicy'],
};

const at = (value: unknown, ...path: string[]): unknown =>
  path.reduce((outer, key) => (outer as Fields | undefined)?.[key], value);
const itemsOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const entriesOf = (object: unknown): unknown[] => itemsOf(at(object, 'metadata', 'managedFields'));

/** The policies that an object's template sets. */
const policiesIn = (object: unknown): string[] =>
  Object.entries(POLICY_PATHS).flatMap(([list, path]) =>
    itemsOf(at(object, 'spec', 'template', 'spec', list))
      .filter((item) => at(item, ...path))
      .map((item) => `${list}/${String(at(item, 'name'))}`),
  );

/** The policies that an entry of `managedFields` owns, each with the set of fields that it is in, and its key there. */
const ownedBy = (entry: unknown): { policy: string; fields: Fields; key: string }[] =>
  Object.entries(POLICY_PATHS).flatMap(([list, path]) => {
    const items = at(entry, 'fieldsV1', 'f:spec', 'f:template', 'f:spec', `f:${list}`) ?? {};
    const keys = path.map((name) => `f:${name}`);
    return Object.entries(items)
      .filter(([, fields]) => at(fields, ...keys))
      .map(([id, fields]) => ({
        policy: `${list}/${String(at(parseJson(id.replace(/^k:/, '')), 'name'))}`,
        fields: fields as Fields,
        key: keys[0]!,
      }));
  });

/** People use that manager's name too, so ours is known by the marks of a restart. */
const isOurs = (entry: unknown): boolean =>
  at(entry, 'manager') === FIELD_MANAGER && JSON.stringify(entry).includes('"f:autoregistry/build');

export function pullPolicyOwners(object: unknown): PullPolicyOwners {
  const entries = entriesOf(object);
  const lastApplied = at(object, 'metadata', 'annotations', LAST_APPLIED);
  const declared = [
    ...policiesIn(typeof lastApplied === 'string' && parseJson(lastApplied)),
    ...entries
      .filter((entry) => !isOurs(entry) && !KUBECTL_MANAGERS.includes(at(entry, 'manager')))
      .flatMap(ownedBy)
      .map(({ policy }) => policy),
  ];
  return {
    // Without the records, nothing is known.
    undeclared: entries.length > 0 ? policiesIn(object).filter((policy) => !declared.includes(policy)) : [],
    areOurs: entries.some((entry) => isOurs(entry) && ownedBy(entry).length > 0),
  };
}

/** The patch that takes us off the record for those policies. No value changes, so no pod is replaced. */
export function releasePatch(object: unknown): object {
  const managedFields = structuredClone(entriesOf(object));
  for (const { fields, key } of managedFields.filter(isOurs).flatMap(ownedBy)) delete fields[key];
  return { metadata: { resourceVersion: at(object, 'metadata', 'resourceVersion'), managedFields } };
}
